package looptest

import (
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/proctest"
)

// cycleEnded is in the log once for each cycle.
const cycleEnded = `"msg":"compared debts and balances"`

func TestMain(m *testing.M) { proctest.Main(m) }

// configure writes the binary's config: settings, with an escrow section for this
// chain that also has the keys of more.
func (o *operator) configure(settings gatewaytest.Settings, payer wallet, more gatewaytest.Settings) {
	dir := o.t.TempDir()
	must(0, os.WriteFile(filepath.Join(dir, "payer.key"), []byte(payer.hex), 0o600))
	section := gatewaytest.Settings{
		"secret_key": "file:payer.key", "rpc_url": o.url.String(), "grt_contract": o.token, "payments_escrow_contract": o.escrow,
		"port_metrics": 0, "update_interval_seconds": 0.01,
	}
	maps.Copy(section, more)
	settings["escrow"], settings["data_dir"], settings["log_json"] = section, "data", true
	o.config, o.options.Dir = filepath.Join(dir, "config.json"), filepath.Join(dir, "data", "escrow")
	must(0, os.WriteFile(o.config, must(json.Marshal(settings)), 0o600))
}

// command starts a command of the binary on that config.
func (o *operator) command(name string, flags ...string) *proctest.Process {
	o.t.Helper()
	return proctest.Gateway(o.t, "info", append([]string{name, o.config}, flags...)...)
}

// step is a point in a transaction's life. Between them they lie on both sides
// of each write to the journal, of the sending, and of the receipt.
type step struct {
	name   string
	method string
	// sent is whether the transaction has been sent by then.
	sent bool
	// last is what the node still does with the call that the manager dies in.
	last func(*rpcCall)
}

func steps() []step {
	nothing := func(*rpcCall) {}
	return []step{
		{"before the journal is written", methodEstimate, false, nothing},
		{"journalled but not sent", methodSend, false, nothing},
		{"sent but not mined", methodSend, false, (*rpcCall).forward},
		{"mined but not acknowledged", methodSend, false, (*rpcCall).serve},
		{"before the receipt is journalled", methodReceipt, true, nothing},
		{"after the receipt is journalled", methodHead, true, nothing},
	}
}

// kill runs `gateway escrow` until a step of its nth transaction, counted from
// zero, and sends it SIGKILL while it waits for the node's reply. It adds what a
// kill in the middle of a write would leave.
func (o *operator) kill(nth int, at step) {
	o.t.Helper()
	if at.sent {
		nth++
	}
	reached, dead, sent := make(chan struct{}, 1), make(chan struct{}), 0
	o.setNode(func(call *rpcCall) {
		if sent != nth || call.Method != at.method {
			if call.serve(); call.Method == methodSend {
				sent++
			}
			return
		}
		at.last(call)
		reached <- struct{}{}
		<-dead
		call.err = errors.New("killed")
	})
	defer o.setNode(nil)
	defer close(dead)
	manager := o.command("escrow")
	defer manager.Kill()
	select {
	case <-reached:
	case <-manager.Exited():
		o.t.Fatalf("the manager exited before %q", at.name)
	case <-patient(o.t).Done():
		o.t.Fatalf("the manager never got to %q", at.name)
	}
	must(0, os.WriteFile(filepath.Join(o.options.Dir, "journal.json.new"), []byte(`{"version":1,"chai`), 0o600))
}
