package realnode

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

// nobody runs PostgreSQL in place of root, which it refuses.
const nobody = 65534

type postgres struct {
	t         testing.TB
	bin, dir  string
	port      int
	databases int
}

func startPostgres(t testing.TB) *postgres {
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
	p := &postgres{t: t, bin: postgresBin(t), dir: dir, port: porttest.Reserve(t)}
	initdb := p.command("initdb", "-D", dir, "-U", "graph", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if output, err := initdb.CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	server := p.command("postgres", "-D", dir, "-h", "127.0.0.1", "-p", strconv.Itoa(p.port), "-k", "", "-F")
	await(t, proctest.Start(t, server, syscall.SIGQUIT), func() error { return p.try("postgres", "-c", "select") })
	return p
}

func postgresBin(t testing.TB) string {
	if dir := os.Getenv(EnvPostgres); dir != "" {
		return dir
	}
	if path, err := exec.LookPath("initdb"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			return filepath.Dir(path)
		}
	}
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		t.Fatalf("no initdb: install PostgreSQL, or set %s", EnvPostgres)
	}
	return filepath.Dir(found[len(found)-1])
}

func (p *postgres) command(name string, args ...string) *exec.Cmd {
	c := proctest.Command(filepath.Join(p.bin, name), args...)
	c.Dir = p.dir
	if os.Geteuid() == 0 {
		proctest.RunAs(c, nobody, nobody)
	}
	return c
}

func (p *postgres) run(database string, args ...string) ([]byte, error) {
	args = append([]string{"-X", "-v", "ON_ERROR_STOP=1", "-d", postgresURL(p.port, database)}, args...)
	output, err := proctest.Command(filepath.Join(p.bin, "psql"), args...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("psql: %w: %s", err, output)
	}
	return output, nil
}

func (p *postgres) try(database string, args ...string) error {
	_, err := p.run(database, args...)
	return err
}

func (p *postgres) psql(database string, args ...string) {
	p.t.Helper()
	if err := p.try(database, args...); err != nil {
		p.t.Fatal(err)
	}
}

func (p *postgres) createDatabase() string {
	p.t.Helper()
	p.databases++
	name := fmt.Sprint("peer", p.databases)
	p.psql("postgres", "-c", "create database "+name)
	return name
}

// postgresURL turns TLS off, so that a Link can read the statements. graph-node
// insists on a password.
func postgresURL(port int, database string) string {
	return "postgresql://graph:unchecked@" + loopback(port) + "/" + database + "?sslmode=disable"
}
