package proctest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// binary is set by Main.
var binary func() (path string, err error)

// Main is the TestMain of a package that calls Gateway. The binary is built when
// a test first needs it, and removed at the end.
func Main(m *testing.M) {
	dir, err := os.MkdirTemp("", "gateway-binary-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = sync.OnceValues(func() (string, error) {
		path := filepath.Join(dir, "gateway")
		// Linking is quicker without debug information, which tracebacks do not need.
		if out, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", path, "graphgateway/cmd/gateway").CombinedOutput(); err != nil {
			return "", fmt.Errorf("building the gateway: %w\n%s", err, out)
		}
		return path, nil
	})
	m.Run()
}

// Gateway starts the built binary in a new directory, with a filter for its log.
func Gateway(t testing.TB, logFilter string, args ...string) *Process {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	c := exec.Command(path, args...)
	c.Dir = t.TempDir()
	c.Env = append(os.Environ(), "RUST_LOG="+logFilter, "TMPDIR="+c.Dir)
	return Start(t, c, os.Kill)
}
