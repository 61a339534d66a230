// Package porttest holds loopback ports for the servers that tests start as
// processes, or stop and start again. Until the test ends, the system gives such a
// port to nobody who asks for any free one.
package porttest

import (
	"net"
	"testing"
	"time"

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
	// A child that another test is starting has a copy of the listener until its exec.
	for tick, timeout := time.Tick(time.Millisecond), time.After(time.Minute); listens(port.Addr()); {
		select {
		case <-tick:
		case <-timeout:
			t.Fatalf("something still listens on %s", port.Addr())
		}
	}
	return port.Addr().(*net.TCPAddr).Port
}

func listens(address net.Addr) bool {
	conn, err := net.Dial("tcp", address.String())
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
