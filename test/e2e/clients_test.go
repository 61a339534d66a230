package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
)

// nodeModulesEnv names the node_modules directory that `npm ci --ignore-scripts`
// makes from testdata/clients, by its absolute path.
const nodeModulesEnv = "GATEWAY_TEST_NODE_MODULES"

// restartScript asks for a restart of the gateway halfway.
const restartScript = "testdata/clients/subscriptions.mjs"

// Each script uses real clients from npm, and exits with an error if they are let down.
func TestNpmClients(t *testing.T) {
	modules := os.Getenv(nodeModulesEnv)
	if modules == "" {
		t.Skipf("run npm ci --ignore-scripts in testdata/clients, and set %s to its node_modules", nodeModulesEnv)
	}
	t.Parallel()
	for _, cache := range []bool{false, true} {
		t.Run(fmt.Sprint("cache=", cache), func(t *testing.T) {
			t.Parallel()
			runScripts(t, modules, cache)
		})
	}
}

func runScripts(t *testing.T, modules string, cache bool) {
	scripts, err := filepath.Glob("testdata/clients/*.mjs")
	if err != nil || len(scripts) == 0 {
		t.Fatalf("%d scripts: %v", len(scripts), err)
	}
	args := []string{"dev", fmt.Sprint("--port=", porttest.Reserve(t)), fmt.Sprint("--private-port=", porttest.Reserve(t)), fmt.Sprint("--cache=", cache)}
	dev := run(t, args...)
	curl := dev.Await(t, `curl -i (\S+) -H 'Authorization: Bearer (\w+)'`)
	env := []string{
		"QUERY_URL=" + curl[1], "API_KEY=" + curl[2], "PAYER_KEY=" + dev.Await(t, `private key (\w+)\n`)[1],
		"METRICS_URL=" + dev.Await(t, `Console: +(\S+)`)[1] + "metrics", fmt.Sprint("CACHE=", cache), "DO_NOT_TRACK=1",
	}
	for _, script := range scripts {
		if script != restartScript {
			t.Run(filepath.Base(script), func(t *testing.T) { awaitScript(t, startScript(t, script, modules, env)) })
		}
	}
	tail := run(t, "tail", "--follow", dev.Await(t, `gateway tail (\S+)\n`)[1])
	tail.Await(t, `"gateway_queries".*`+facilitator.Payer().Address().String())
	tail.Kill()

	t.Run(filepath.Base(restartScript), func(t *testing.T) {
		node := startScript(t, restartScript, modules, env)
		node.Await(t, "restart the gateway")
		dev.Stop(t)
		run(t, args...)
		awaitScript(t, node)
	})
}

// startScript gives the script on standard input, so that its imports are looked up in modules.
func startScript(t *testing.T, path, modules string, env []string) *proctest.Process {
	script, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer script.Close()
	node := proctest.Command("node", "--input-type=module")
	node.Dir, node.Env, node.Stdin = t.TempDir(), append(node.Env, env...), script
	if err := os.Symlink(modules, filepath.Join(node.Dir, "node_modules")); err != nil {
		t.Fatal(err)
	}
	return proctest.Start(t, node, os.Kill)
}

func awaitScript(t *testing.T, node *proctest.Process) {
	err := node.Wait(t)
	if t.Log(node.Log()); err != nil {
		t.Error(err)
	}
}
