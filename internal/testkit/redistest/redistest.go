// Package redistest gives tests a Redis on loopback that they can kill and
// restart: a real redis-server if [Env] names one, else miniredis in process.
// Nothing is saved, so a restarted server is empty. Servers stop with their test.
package redistest

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"graphgateway/internal/testkit/porttest"
)

// Env is the environment variable that holds the path or name of redis-server.
const Env = "GATEWAY_TEST_REDIS_SERVER"

// Server is a Redis that belongs to one test.
type Server struct {
	t    testing.TB
	port int
	args []string // of redis-server; nil for miniredis
	stop func()   // nil while stopped
}

// Start runs a real server if Env is set, and miniredis if not.
func Start(t testing.TB) *Server {
	t.Helper()
	if os.Getenv(Env) != "" {
		return StartReal(t)
	}
	return start(t, porttest.Reserve(t), nil)
}

// StartReal runs a real server with the given lines in its configuration file,
// or skips the test if Env is not set.
func StartReal(t testing.TB, config ...string) *Server {
	t.Helper()
	return startReal(t, config)
}

// StartSentinel is StartReal for a sentinel.
func StartSentinel(t testing.TB, config ...string) *Server {
	t.Helper()
	return startReal(t, config, "--sentinel")
}

func startReal(t testing.TB, config []string, flags ...string) *Server {
	t.Helper()
	if os.Getenv(Env) == "" {
		t.Skipf("set %s=redis-server to run this test", Env)
	}
	dir, port := t.TempDir(), porttest.Reserve(t)
	lines := append([]string{"bind 127.0.0.1", "port " + strconv.Itoa(port), "dir " + strconv.Quote(dir), `save ""`}, config...)
	path := filepath.Join(dir, "redis.conf")
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return start(t, port, append([]string{path}, flags...))
}

func start(t testing.TB, port int, args []string) *Server {
	t.Helper()
	s := &Server{t: t, port: port, args: args}
	t.Cleanup(s.Kill)
	s.Restart()
	return s
}

// Addr returns host:port.
func (s *Server) Addr() string { return "127.0.0.1:" + strconv.Itoa(s.port) }

// URL returns the server's redis:// URL.
func (s *Server) URL() string { return "redis://" + s.Addr() }

// Dial makes a connection that ignores deadlines. A socket's deadlines run on real
// time even in a synctest bubble, so a pause of the machine would pass them.
func Dial(_ context.Context, network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address)
	if err != nil {
		return nil, err
	}
	return untimed{conn}, nil
}

type untimed struct{ net.Conn }

func (untimed) SetDeadline(time.Time) error      { return nil }
func (untimed) SetReadDeadline(time.Time) error  { return nil }
func (untimed) SetWriteDeadline(time.Time) error { return nil }

// Kill ends the server abruptly, if it runs.
func (s *Server) Kill() {
	if s.stop != nil {
		s.stop()
		s.stop = nil
	}
}

// Restart replaces the server, running or not, with an empty one on the same port.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	if s.args != nil {
		s.startProcess()
		return
	}
	fake := miniredis.NewMiniRedis()
	if err := fake.StartAddr(s.Addr()); err != nil {
		s.t.Fatal(err)
	}
	s.stop = fake.Close
}

func (s *Server) startProcess() {
	s.t.Helper()
	command := exec.Command(os.Getenv(Env), s.args...)
	output, err := command.StdoutPipe()
	if err != nil {
		s.t.Fatal(err)
	}
	command.Stderr = command.Stdout
	if err := command.Start(); err != nil {
		s.t.Fatalf("%s: %v", Env, err)
	}
	s.stop = func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	}
	var log []string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		log = append(log, lines.Text())
		if strings.Contains(lines.Text(), "Ready to accept") || strings.Contains(lines.Text(), "Sentinel ID is") {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return
		}
	}
	s.t.Fatalf("redis-server did not start:\n%s", strings.Join(log, "\n"))
}
