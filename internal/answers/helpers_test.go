package answers_test

import (
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const otherKey = "0123456789abcdef0123456789abcdef"

var asOther = []string{"Authorization", "Bearer " + otherKey}

type object = map[string]any

// three returns indexers that differ only in speed, the fastest first.
func three() []devnet.IndexerSpec {
	specs := make([]devnet.IndexerSpec, 3)
	for i := range specs {
		specs[i] = devnet.IndexerSpec{Latency: time.Duration(20+10*i) * time.Millisecond, StakeGRT: 1e6, CostModel: "default => 0.00001;"}
	}
	return specs
}

// cached runs a test on fake time, just after a block of a chain that makes one in 12 s.
func cached(t *testing.T, edit func(gatewaytest.Settings), test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	cachedOn(t, devnet.Options{Indexers: three(), BlockTime: 12 * time.Second}, edit, test)
}

func cachedOn(t *testing.T, options devnet.Options, edit func(gatewaytest.Settings), test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	t.Parallel()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		g := gatewaytest.Start(t, options, func(s gatewaytest.Settings) {
			s["cache"], s["api_keys"] = object{}, []object{{"key": devnet.APIKey}, {"key": otherKey}}
			if edit != nil {
				edit(s)
			}
		})
		time.Sleep(time.Until(began.Add(181 * time.Second))) // for the chain's pace
		test(t, g)
	})
}

// want sends a query, checks its graph-cache header, and lets its other attempts end.
func want(t *testing.T, g *gatewaytest.Gateway, status, query string, headers ...string) gatewaytest.Reply {
	t.Helper()
	reply := g.Query(t, query, headers...)
	if got := reply.Header.Get("graph-cache"); got != status {
		t.Errorf("%s %v: got %q, want %q: %.200s", query, headers, got, status, reply.Body)
	}
	time.Sleep(50 * time.Millisecond)
	return reply
}

func pinnedTo(block uint64) string {
	return fmt.Sprintf("{ tokens(first: 3, block: {number: %d}) { id symbol txCount } }", block)
}

// final is a query of a block that is hours old.
func final(g *gatewaytest.Gateway) string { return pinnedTo(g.Net.Head().Number - 1000) }

func figure(t *testing.T, reply gatewaytest.Reply, header string) int {
	t.Helper()
	n, err := strconv.Atoi(reply.Header.Get(header))
	if err != nil {
		t.Errorf("%s: %v", header, err)
	}
	return n
}

func receipts(g *gatewaytest.Gateway) int {
	count, _ := g.Net.Totals()
	return count
}
