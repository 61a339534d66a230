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
	status int // if set, the reply is this HTTP status alone
}

// forward gives the call to the chain, and mines nothing.
func (c *rpcCall) forward() {
	var args []any
	for _, param := range c.Params {
		args = append(args, param)
	}
	c.err = c.chain.anvil.RPC.CallContext(context.Background(), &c.result, c.Method, args...)
}

// serve is what a healthy node does: it mines a transaction at once.
func (c *rpcCall) serve() {
	if c.forward(); c.Method == methodSend {
		c.chain.mine()
	}
}

// operator runs managers one after another, through an RPC node that can misbehave.
type operator struct {
	*chain
	options escrow.Options
	config  string // the path of the same options for the binary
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
	if call.status != 0 {
		w.WriteHeader(call.status)
		return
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
