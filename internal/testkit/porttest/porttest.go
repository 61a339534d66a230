// Package porttest holds loopback ports for the servers that tests start as
// processes, or stop and start again. Until the test ends, the system gives such a
// port to nobody who asks for any free one.
package porttest

import (
	"net"
	"testing"

	"graphgateway/internal/devnet/ports"
)

// Reserve returns a port that nothing listens on. Its server must set
// SO_REUSEADDR, as Go, Redis and Kafka do.
func Reserve(t testing.TB) int {
	t.Helper()
	port, err := ports.Listen(0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = port.Close() })
	if err := port.Switch(false); err != nil {
		t.Fatal(err)
	}
	return port.Addr().(*net.TCPAddr).Port
}
