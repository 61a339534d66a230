package looptest

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
	"graphgateway/tap"
	"graphgateway/tap/escrow"
)

// hosted is a provider's front to the operator's node. Each call of a batch counts.
type hosted struct {
	perWindow  int // calls; 0 is no limit
	window     time.Duration
	inBody     bool // a call over the limit gets an error of its own, and the request status 200
	batchLimit int  // 0 is none, and 1 takes no batches

	node http.Handler

	mu            sync.Mutex
	opened        time.Time
	used, counted int
}

func (h *hosted) frontOf(s *solo) *hosted {
	h.node = s.operator
	server := httptest.NewServer(h)
	s.t.Cleanup(server.Close)
	s.options.RPC = must(url.Parse(server.URL))
	return h
}

func (h *hosted) allow(calls int) bool {
	if h.counted += calls; time.Since(h.opened) > h.window {
		h.opened, h.used = time.Now(), 0
	}
	if h.perWindow > 0 && h.used+calls > h.perWindow {
		return false
	}
	h.used += calls
	return true
}

func (h *hosted) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h.mu.Lock()
	defer h.mu.Unlock()
	body, _ := io.ReadAll(r.Body)
	var calls []json.RawMessage
	isBatch := json.Unmarshal(body, &calls) == nil
	switch {
	case !isBatch:
		calls = []json.RawMessage{body}
	case h.batchLimit == 1 || h.batchLimit > 0 && len(calls) > h.batchLimit:
		_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":null,"error":{"code":-32600,"message":"batch too large"}}`)
		return
	}
	if !h.inBody && !h.allow(len(calls)) {
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	replies := make([]json.RawMessage, len(calls))
	for i, call := range calls {
		if h.inBody && !h.allow(1) {
			var named struct{ ID json.RawMessage }
			_ = json.Unmarshal(call, &named)
			replies[i] = []byte(`{"jsonrpc":"2.0","id":` + string(named.ID) + `,"error":{"code":-32007,"message":"request limit reached"}}`)
			continue
		}
		reply := httptest.NewRecorder()
		h.node.ServeHTTP(reply, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(call)))
		replies[i] = reply.Body.Bytes()
	}
	if isBatch {
		_ = json.NewEncoder(w).Encode(replies)
	} else {
		_, _ = w.Write(replies[0])
	}
}

// crowd gives the manager more indexers, with a debt of 1 GRT each, and has the
// large one hold RAVs that add up to less than its debt.
func (s *solo) crowd(indexers, ravs int) {
	for i := range indexers {
		s.options.MinimumDebts[graph.IndexerID{3, byte(i)}] = grt(1)
	}
	b := &books{}
	for i := range ravs {
		id := graph.AllocationID{4, byte(i), byte(i >> 8)}
		b.allocations = append(b.allocations, escrow.Allocation{ID: id, Indexer: large, Created: time.Now()})
		b.ravs = append(b.ravs, escrow.RAV{Address: s.payer.Address(), Collection: tap.CollectionOf(id), Value: grt(0.01), Time: time.Now()})
	}
	s.options.Records, s.options.Network = b, b
}

func (s *solo) wantAllFunded(plan *escrow.Plan, accounts int) {
	s.t.Helper()
	short := slices.ContainsFunc(plan.Accounts, func(a escrow.Account) bool { return a.Balance != a.Target })
	if s.wantEscrow(64, 16); short || len(plan.Accounts) != accounts || len(plan.Warnings) > 0 {
		s.t.Errorf("the plan is %+v", plan)
	}
}

func TestDepositsGoOnThroughAHostedNodesLimits(t *testing.T) {
	for name, node := range map[string]*hosted{
		"190 calls in 10 s":  {perWindow: 190, window: 10 * time.Second},
		"40 calls a second":  {perWindow: 40, window: time.Second},
		"limits in the body": {perWindow: 70, window: time.Second, inBody: true},
		"batches of ten":     {batchLimit: 10},
		"no batches":         {batchLimit: 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newPrepared(newChain(t))
			s.crowd(98, 120)
			node.frontOf(s)
			s.wantAllFunded(s.run(nil, ""), 100)
		})
	}
}

// failCalls is a node that fails the reads whose arguments hold some bytes.
func failCalls(holding []byte, times int) func(*rpcCall) {
	return func(call *rpcCall) {
		if call.Method == "eth_call" && times > 0 && strings.Contains(string(call.Params[0]), common.Bytes2Hex(holding)) {
			call.err = errors.New("internal error")
			times--
		} else {
			call.serve()
		}
	}
}

func TestOneFailedReadStopsNoOtherDeposit(t *testing.T) {
	t.Parallel()
	const always = 1 << 30
	c := newChain(t)
	warned := func(t *testing.T, plan *escrow.Plan, want string) {
		if len(plan.Warnings) != 1 || !strings.Contains(plan.Warnings[0], want) {
			t.Errorf("the warnings are %q", plan.Warnings)
		}
	}
	c.subtest("once", func(_ *testing.T, c *chain) {
		s := newPrepared(c)
		s.wantAllFunded(s.run(failCalls(small[:], 1), ""), 2)
	})
	c.subtest("an account", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		warned(t, s.run(failCalls(small[:], always), ""), "1 account(s) get no deposit")
		s.wantEscrow(64, 0)
		s.wantFundedOnce(3)
	})
	c.subtest("a RAV", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		s.crowd(0, 3)
		unreadable := graph.AllocationID{4, 1}
		warned(t, s.run(failCalls(unreadable[:], always), ""), "1 RAV(s) count as uncollected")
		s.wantEscrow(64, 16)
	})
}

// withMulticall answers for Multicall3, which anvil lacks, by making each call.
func withMulticall(t *testing.T) func(*rpcCall) {
	const address = "0xca11bde05977b3631167028862be2a173976ca11"
	tuples := func(fields ...abi.ArgumentMarshaling) abi.Arguments {
		return abi.Arguments{{Type: must(abi.NewType("tuple[]", "", fields))}}
	}
	flag, data := abi.ArgumentMarshaling{Name: "flag", Type: "bool"}, abi.ArgumentMarshaling{Name: "data", Type: "bytes"}
	inputs, outputs := tuples(abi.ArgumentMarshaling{Name: "to", Type: "address"}, flag, data), tuples(flag, data)
	type result struct {
		Flag bool
		Data []byte
	}
	return func(call *rpcCall) {
		switch {
		case len(call.Params) == 0 || !strings.Contains(strings.ToLower(string(call.Params[0])), address):
			call.serve()
		case call.Method == "eth_getCode":
			call.result = []byte(`"0x60"`)
		default:
			var request struct{ Data hexutil.Bytes }
			must(0, json.Unmarshal(call.Params[0], &request))
			var reads []struct {
				To   common.Address
				Flag bool
				Data []byte
			}
			must(0, inputs.Copy(&reads, must(inputs.Unpack(request.Data[4:]))))
			results := make([]result, len(reads))
			for i, read := range reads {
				var output hexutil.Bytes
				call.chain.anvil.Call(t, &output, "eth_call", map[string]any{"to": read.To, "data": hexutil.Bytes(read.Data)}, call.Params[1])
				results[i] = result{true, output}
			}
			call.result = must(json.Marshal(hexutil.Bytes(must(outputs.Pack(results)))))
		}
	}
}

func TestACycleAtTheRealSizeTakesFewCalls(t *testing.T) {
	t.Parallel()
	s := newPrepared(newChain(t))
	s.crowd(98, 2000)
	node := new(hosted).frontOf(s)
	multicall := withMulticall(t)
	if code := os.Getenv("GATEWAY_TEST_MULTICALL_CODE"); code != "" {
		s.anvil.Call(t, nil, "anvil_setCode", "0xcA11bde05977b3631167028862bE2a173976CA11", code)
		multicall = nil
	}
	s.wantAllFunded(s.run(multicall, ""), 100)
	if node.counted > 40 {
		t.Errorf("%d calls to fund 100 accounts", node.counted)
	}

	manager := must(escrow.New(s.options))
	defer manager.Close()
	must(manager.Once(patient(t)))
	node.counted = 0
	if must(manager.Once(patient(t))); node.counted != 4 {
		t.Errorf("%d calls in a cycle with nothing to do", node.counted)
	}
}
