package realnode

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// process is a running peer. A failed test shows the end of its output.
type process struct {
	t       testing.TB
	command *exec.Cmd
	quit    os.Signal
	ended   chan struct{}
}

// command inherits no settings, so that no proxy or remote address reaches a peer.
func command(path string, args ...string) *exec.Cmd {
	c := exec.Command(path, args...)
	c.Env = []string{"PATH=" + os.Getenv("PATH"), "NO_COLOR=1"}
	return c
}

// startProcess runs a command until the test ends, and then sends it quit.
func startProcess(t testing.TB, c *exec.Cmd, quit os.Signal) *process {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	c.Stdout, c.Stderr = log, log
	endWithParent(c, quit)
	if err := c.Start(); err != nil {
		t.Fatal(err)
	}
	p := &process{t: t, command: c, quit: quit, ended: make(chan struct{})}
	go func() {
		_ = c.Wait()
		close(p.ended)
	}()
	t.Cleanup(func() {
		p.stop()
		if text, _ := os.ReadFile(log.Name()); t.Failed() && len(text) > 0 {
			t.Logf("%s ended with:\n%s", filepath.Base(c.Path), text[max(0, len(text)-1500):])
		}
	})
	return p
}

func (p *process) stop() {
	_ = p.command.Process.Signal(p.quit)
	<-p.ended
}

// await polls until ready returns nil, and gives up at once if the process ends.
func (p *process) await(ready func() error) {
	p.t.Helper()
	Eventually(p.t, patience, func() error {
		select {
		case <-p.ended:
			p.t.Fatalf("%s: %v", p.command.Path, p.command.ProcessState)
		default:
		}
		return ready()
	})
}

func (p *process) awaitPorts(ports ...int) {
	p.t.Helper()
	for _, port := range ports {
		p.await(func() error {
			conn, err := net.DialTimeout("tcp", loopback(port), time.Second)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
