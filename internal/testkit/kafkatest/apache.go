package kafkatest

import (
	"os/exec"
	"strconv"
	"testing"

	"graphgateway/internal/testkit/porttest"
)

// apache is a real broker, run by .ci/kafka.
type apache struct {
	t           testing.TB
	script, dir string
	ports       []string // plaintext, SASL, controller
}

func newApache(t testing.TB, script string) *apache {
	a := &apache{t: t, script: script, dir: t.TempDir()}
	for range 3 {
		a.ports = append(a.ports, strconv.Itoa(porttest.Reserve(t)))
	}
	t.Cleanup(func() { a.run("kill") })
	a.Start()
	return a
}

func (a *apache) run(command string, args ...string) {
	a.t.Helper()
	if output, err := exec.Command(a.script, append([]string{command, a.dir}, args...)...).CombinedOutput(); err != nil {
		a.t.Fatalf("%s %s: %v\n%s", a.script, command, err, output)
	}
}

func (a *apache) Addr() string     { return "127.0.0.1:" + a.ports[0] }
func (a *apache) SASLAddr() string { return "127.0.0.1:" + a.ports[1] }
func (a *apache) Start()           { a.run("start", a.ports...) }

// Stop kills the broker, which leaves requests unanswered as a clean stop would not.
func (a *apache) Stop() { a.run("kill") }
