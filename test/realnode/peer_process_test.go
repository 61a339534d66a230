package realnode

import (
	"net"
	"strconv"
	"testing"
	"time"

	"graphgateway/internal/testkit/proctest"
)

// await polls until ready returns nil, and gives up at once if the process ends.
func await(t testing.TB, p *proctest.Process, ready func() error) {
	t.Helper()
	Eventually(t, patience, func() error {
		select {
		case <-p.Exited():
			t.Fatalf("%s: %v", p.Command.Path, p.Command.ProcessState)
		default:
		}
		return ready()
	})
}

func awaitPorts(t testing.TB, p *proctest.Process, ports ...int) {
	t.Helper()
	for _, port := range ports {
		await(t, p, func() error {
			conn, err := net.DialTimeout("tcp", loopback(port), time.Second)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
