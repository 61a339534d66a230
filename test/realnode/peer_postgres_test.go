package realnode

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"graphgateway/internal/testkit/postgrestest"
)

func startPostgres(t testing.TB) *postgrestest.Server {
	t.Helper()
	return postgrestest.StartFrom(t, postgresBin(t))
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
