package dispatch_test

import (
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/gatewaytest"
)

// budget is the local network's query_fees_target.
var budget = graph.NewWei(4e14)

// equals returns n indexers that differ only in speed, the fastest first.
func equals(n int) []devnet.IndexerSpec {
	specs := make([]devnet.IndexerSpec, n)
	for i := range specs {
		specs[i] = devnet.IndexerSpec{
			Name: fmt.Sprint("equal-", i), Latency: time.Duration(20+10*i) * time.Millisecond, StakeGRT: 1e6, CostModel: "default => 0.00001;",
		}
	}
	return specs
}

// onFakeTime runs a test against an in-memory network and its gateway.
func onFakeTime(t *testing.T, options devnet.Options, edit func(gatewaytest.Settings), test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	t.Parallel()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) { test(t, gatewaytest.Start(t, options, edit)) })
}

func withEquals(t *testing.T, n int, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	onFakeTime(t, devnet.Options{Indexers: equals(n)}, nil, test)
}

// load sends devnet.Query at a steady rate, and returns when all have been answered.
func load(t *testing.T, g *gatewaytest.Gateway, every, duration time.Duration, check func(gatewaytest.Reply)) {
	var clients sync.WaitGroup
	for range duration / every {
		clients.Go(func() { check(g.Query(t, devnet.Query)) })
		time.Sleep(every)
	}
	clients.Wait()
}

// serve is load in which every query must get a true answer.
func serve(t *testing.T, g *gatewaytest.Gateway, duration time.Duration) {
	load(t, g, 250*time.Millisecond, duration, func(reply gatewaytest.Reply) { reply.Answer(t) })
}

func setFault(indexers []*devnet.Indexer, fault devnet.Fault) {
	for _, indexer := range indexers {
		indexer.SetFault(fault)
	}
}

func receipts(indexer *devnet.Indexer) int {
	count, _ := indexer.Totals()
	return count
}

func timed[T any](do func() T) (T, time.Duration) {
	start := time.Now()
	result := do()
	return result, time.Since(start)
}
