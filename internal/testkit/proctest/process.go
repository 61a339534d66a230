// Package proctest runs programs that end with their test: the gateway's own
// binary, and its peers.
package proctest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait. It is reached only when a test fails.
const Patience = 2 * time.Minute

// Process is a running command, with its output from both streams.
type Process struct {
	Command *exec.Cmd

	quit    os.Signal
	exited  chan struct{}
	exitErr error

	mu      sync.Mutex
	output  bytes.Buffer
	changed chan struct{}
}

// Command inherits no settings, so that no proxy or remote address reaches a peer.
func Command(path string, args ...string) *exec.Cmd {
	c := exec.Command(path, args...)
	c.Env = []string{"PATH=" + os.Getenv("PATH"), "NO_COLOR=1"}
	return c
}

// Start runs a command until the test ends, and then sends it quit. A failed test
// shows the end of its output.
func Start(t testing.TB, c *exec.Cmd, quit os.Signal) *Process {
	t.Helper()
	p := &Process{Command: c, quit: quit, exited: make(chan struct{}), changed: make(chan struct{})}
	c.Stdout, c.Stderr = p, p
	endWithParent(c, quit)
	if err := c.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		p.exitErr = c.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if text := p.Log(); t.Failed() && text != "" {
			t.Logf("%s ended with:\n%s", filepath.Base(c.Path), text[max(0, len(text)-1500):])
		}
	})
	return p
}

// Write takes the process's output.
func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.changed)
	p.changed = make(chan struct{})
	return p.output.Write(data)
}

// Log returns the output so far.
func (p *Process) Log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Await returns the first match of pattern in the output, and its groups.
func (p *Process) Await(t testing.TB, pattern string) []string {
	t.Helper()
	wanted, timeout := regexp.MustCompile(pattern), time.After(Patience)
	for exited := false; ; {
		p.mu.Lock()
		changed := p.changed
		p.mu.Unlock()
		if match := wanted.FindStringSubmatch(p.Log()); match != nil {
			return match
		}
		if exited {
			t.Fatalf("the process exited (%v) without printing %s:\n%s", p.exitErr, pattern, p.Log())
		}
		select {
		case <-changed:
		case <-p.exited:
			exited = true
		case <-timeout:
			t.Fatalf("the process never printed %s:\n%s", pattern, p.Log())
		}
	}
}

// Exited is closed once the process has ended and its output is complete.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Wait returns how the process ended.
func (p *Process) Wait(t testing.TB) error {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		t.Fatalf("the process does not exit:\n%s", p.Log())
	}
	return p.exitErr
}

// Signal sends a signal, and does not wait.
func (p *Process) Signal(t testing.TB, signal os.Signal) {
	t.Helper()
	if err := p.Command.Process.Signal(signal); err != nil {
		t.Fatal(err)
	}
}

// Stop sends SIGTERM and expects a clean exit.
func (p *Process) Stop(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGTERM)
	if err := p.Wait(t); err != nil {
		t.Fatalf("after SIGTERM: %v\n%s", err, p.Log())
	}
}

// Kill sends the signal that was given to Start, and waits for the end.
func (p *Process) Kill() {
	_ = p.Command.Process.Signal(p.quit) // it may have exited
	<-p.exited
}
