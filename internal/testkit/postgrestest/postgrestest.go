// Package postgrestest gives tests a real PostgreSQL on loopback that they can stop
// and start again. A server and its data end with their test.
package postgrestest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
)

// Env is the environment variable that holds the directory of initdb.
const Env = "GATEWAY_TEST_POSTGRES_BIN"

// nobody runs PostgreSQL in place of root, which it refuses.
const nobody = 65534

// Server is a PostgreSQL that belongs to one test.
type Server struct {
	t         testing.TB
	bin, dir  string
	port      int
	databases int
	process   *proctest.Process // nil while stopped
}

// Start runs a server, or skips the test if Env is not set.
func Start(t testing.TB) *Server {
	t.Helper()
	if os.Getenv(Env) == "" {
		t.Skipf("set %s to the directory of initdb to run this test", Env)
	}
	return StartFrom(t, os.Getenv(Env))
}

// StartFrom runs a server from the programs in bin.
func StartFrom(t testing.TB, bin string) *Server {
	t.Helper()
	dir, err := os.MkdirTemp("", "postgres") // t.TempDir is closed to other users
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if os.Geteuid() == 0 {
		if err := os.Chown(dir, nobody, nobody); err != nil {
			t.Fatal(err)
		}
	}
	s := &Server{t: t, bin: bin, dir: dir, port: porttest.Reserve(t)}
	initdb := s.command("initdb", "-D", dir, "-U", "graph", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if output, err := initdb.CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	s.Start()
	return s
}

func (s *Server) command(name string, args ...string) *exec.Cmd {
	c := proctest.Command(filepath.Join(s.bin, name), args...)
	c.Dir = s.dir
	if os.Geteuid() == 0 {
		proctest.RunAs(c, nobody, nobody)
	}
	return c
}

// Start runs a stopped server again, on the same port and data.
func (s *Server) Start() {
	s.t.Helper()
	if s.process == nil {
		server := s.command("postgres", "-D", s.dir, "-h", "127.0.0.1", "-p", strconv.Itoa(s.port), "-k", "", "-F")
		s.process = proctest.Start(s.t, server, syscall.SIGQUIT)
		s.process.Await(s.t, "ready to accept connections")
	}
}

// Stop ends the server as a crash would. What was committed stays.
func (s *Server) Stop() {
	if s.process != nil {
		s.process.Kill()
		s.process = nil
	}
}

// Port returns the server's port on 127.0.0.1.
func (s *Server) Port() int { return s.port }

// URL returns that of the database "postgres", which starts empty.
func (s *Server) URL() string { return URL(s.port, "postgres") }

// URL names a database behind a port. It turns TLS off, so that a proxy can read the
// statements, and has a password, on which graph-node insists.
func URL(port int, database string) string {
	return fmt.Sprintf("postgresql://graph:unchecked@127.0.0.1:%d/%s?sslmode=disable", port, database)
}

// Run returns the output of psql.
func (s *Server) Run(database string, args ...string) ([]byte, error) {
	args = append([]string{"-X", "-v", "ON_ERROR_STOP=1", "-d", URL(s.port, database)}, args...)
	output, err := proctest.Command(filepath.Join(s.bin, "psql"), args...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("psql: %w: %s", err, output)
	}
	return output, nil
}

// Psql is Run for what must succeed.
func (s *Server) Psql(database string, args ...string) {
	s.t.Helper()
	if _, err := s.Run(database, args...); err != nil {
		s.t.Fatal(err)
	}
}

// CreateDatabase returns the name of a new, empty one.
func (s *Server) CreateDatabase() string {
	s.t.Helper()
	s.databases++
	name := fmt.Sprint("peer", s.databases)
	s.Psql("postgres", "-c", "create database "+name)
	return name
}
