package e2e

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"graphgateway/internal/devnet/facilitator"
)

// nodeModulesEnv names the node_modules directory that `npm ci --ignore-scripts`
// makes from testdata/clients, by its absolute path.
const nodeModulesEnv = "GATEWAY_TEST_NODE_MODULES"

// Each script uses a real client from npm, and exits with an error if it is let down.
func TestNpmClients(t *testing.T) {
	modules := os.Getenv(nodeModulesEnv)
	if modules == "" {
		t.Skipf("run npm ci --ignore-scripts in testdata/clients, and set %s to its node_modules", nodeModulesEnv)
	}
	t.Parallel()
	dir := t.TempDir()
	scripts, err := filepath.Glob("testdata/clients/*.mjs")
	if err := errors.Join(err, os.Symlink(modules, filepath.Join(dir, "node_modules"))); err != nil || len(scripts) == 0 {
		t.Fatalf("%d scripts: %v", len(scripts), err)
	}
	dev := run(t, "dev", "--port=0", "--private-port=0")
	curl := dev.Await(t, `curl -i (\S+) -H 'Authorization: Bearer (\w+)'`)
	env := []string{"QUERY_URL=" + curl[1], "API_KEY=" + curl[2], "PAYER_KEY=" + dev.Await(t, `private key (\w+)\n`)[1], "DO_NOT_TRACK=1"}
	for _, script := range scripts {
		t.Run(filepath.Base(script), func(t *testing.T) { runScript(t, script, dir, env) })
	}

	tail := run(t, "tail", "--follow", dev.Await(t, `gateway tail (\S+)\n`)[1])
	tail.Await(t, `"gateway_queries".*`+facilitator.Payer().Address().String())
}

// runScript gives the script on standard input, so that its imports are looked up in dir.
func runScript(t *testing.T, path, dir string, env []string) {
	script, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer script.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	node := exec.CommandContext(ctx, "node", "--input-type=module")
	node.Dir, node.Env, node.Stdin = dir, env, script
	output, err := node.CombinedOutput()
	if t.Logf("%s", output); err != nil {
		t.Error(err)
	}
}
