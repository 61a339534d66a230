package looptest

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/tap/escrow"
)

const (
	methodHead     = "eth_getBlockByNumber"
	methodEstimate = "eth_estimateGas"
	methodSend     = "eth_sendRawTransaction"
	methodReceipt  = "eth_getTransactionReceipt"

	rpcKey = "key-of-the-rpc-provider"
)

// patient bounds a wait. Its deadline is reached only when a test fails.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// rpcCall is a request of the manager, on its way to the chain.
type rpcCall struct {
	ID     json.RawMessage
	Method string
	Params []json.RawMessage

	chain  *chain
	result json.RawMessage
	err    error
}

// forward gives the call to the chain, and mines nothing.
func (c *rpcCall) forward() {
	var args []any
	for _, param := range c.Params {
		args = append(args, param)
	}
	c.err = c.chain.Client.Client().CallContext(context.Background(), &c.result, c.Method, args...)
}

// serve is what a healthy node does: it mines a transaction at once.
func (c *rpcCall) serve() {
	if c.forward(); c.Method == methodSend {
		c.chain.backend.Commit()
	}
}

// operator runs managers one after another, through an RPC node that can misbehave.
type operator struct {
	*chain
	options escrow.Options
	url     *url.URL

	mu     sync.Mutex
	behave func(*rpcCall) // nil: serve
	dir    string         // of the manager that is running
}

func newOperator(c *chain) *operator {
	o := &operator{chain: c}
	server := httptest.NewServer(o)
	c.t.Cleanup(server.Close)
	o.url = must(url.Parse(server.URL + "/v3/" + rpcKey))
	return o
}

func (o *operator) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	call := &rpcCall{chain: o.chain}
	if json.NewDecoder(r.Body).Decode(call) != nil {
		return // the manager was killed
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if call.Method == methodSend {
		if journal, _ := os.ReadFile(filepath.Join(o.dir, "journal.json")); !strings.Contains(string(journal), string(call.Params[0])) {
			o.t.Error("a transaction was sent before it was in the journal")
		}
	}
	if o.behave != nil {
		o.behave(call)
	} else {
		call.serve()
	}
	reply := map[string]any{"jsonrpc": "2.0", "id": call.ID, "result": call.result}
	if call.err != nil {
		failure := map[string]any{"code": -32000, "message": call.err.Error()}
		if data := rpc.DataError(nil); errors.As(call.err, &data) {
			failure["data"] = data.ErrorData()
		}
		reply["error"] = failure
		delete(reply, "result")
	}
	_ = json.NewEncoder(w).Encode(reply)
}

func (o *operator) setNode(behave func(*rpcCall)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.behave, o.dir = behave, o.options.Dir
}

// onSend is a node that is healthy but for what it does with transactions.
func onSend(behave func(*rpcCall)) func(*rpcCall) {
	return func(call *rpcCall) {
		if call.Method == methodSend {
			behave(call)
		} else {
			call.serve()
		}
	}
}

// try starts a manager, lets it run one cycle against a node, and stops it.
func (o *operator) try(ctx context.Context, node func(*rpcCall)) (*escrow.Plan, error) {
	o.setNode(node)
	o.options.ConfirmTimeout = time.Nanosecond // what is not mined at once is stuck
	manager := must(escrow.New(o.options))
	defer manager.Close()
	return manager.Once(ctx)
}

// run is try for a cycle that must end in a pause, or in none if that is empty.
func (o *operator) run(node func(*rpcCall), want escrow.PauseReason) *escrow.Plan {
	o.t.Helper()
	plan, err := o.try(patient(o.t), node)
	if err != nil {
		o.t.Fatal(err)
	}
	if plan.Pause == nil && want != "" || plan.Pause != nil && plan.Pause.Reason != want {
		o.t.Fatalf("the pause is %+v, want %q", plan.Pause, want)
	}
	return plan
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

// kill runs a manager until a step of its nth transaction, counted from zero. The
// next manager gets the files as they were at that instant, so nothing that this
// one does on its way out can help.
func (o *operator) kill(nth int, at step) {
	o.t.Helper()
	if at.sent {
		nth++
	}
	ctx, die := context.WithCancel(patient(o.t))
	defer die()
	remains, sent, dead := o.t.TempDir(), 0, false
	_, _ = o.try(ctx, func(call *rpcCall) {
		if !dead && (sent != nth || call.Method != at.method) {
			if call.serve(); call.Method == methodSend {
				sent++
			}
			return
		}
		if !dead {
			at.last(call)
			must(0, os.CopyFS(remains, os.DirFS(o.dir)))
			must(0, os.WriteFile(filepath.Join(remains, "journal.json.new"), []byte(`{"version":1,"chai`), 0o600))
			dead = true
			die()
		}
		call.err = errors.New("killed")
	})
	o.options.Dir = remains
	o.setNode(nil)
	if !dead {
		o.t.Fatalf("the manager never got to %q", at.name)
	}
}
