package dispatch_test

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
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

// launch starts a gateway on a network that the test has prepared.
func launch(t *testing.T, network *devnet.Network, edit func(gatewaytest.Settings)) *gatewaytest.Gateway {
	g := gatewaytest.Launch(t, network, true, edit)
	g.AwaitReady(t)
	return g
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

// asked counts the queries that all indexers get while do runs, and until its attempts have ended.
func asked(g *gatewaytest.Gateway, do func()) (count int) {
	for _, indexer := range g.Net.Indexers() {
		count -= indexer.Queries()
	}
	do()
	time.Sleep(time.Second)
	for _, indexer := range g.Net.Indexers() {
		count += indexer.Queries()
	}
	return count
}

func secondsBehind(t *testing.T, reply gatewaytest.Reply) int {
	t.Helper()
	seconds, err := strconv.Atoi(reply.Header.Get("graph-seconds-behind"))
	if err != nil {
		t.Errorf("no age in %v: %s", reply.Header, reply.Body)
	}
	return seconds
}

// wantRefusal fails the test unless the gateway refused with a message that holds each part.
func wantRefusal(t *testing.T, reply gatewaytest.Reply, retryable bool, parts ...string) {
	t.Helper()
	failure := reply.Failure()
	if failure == nil || failure.Extensions.Retryable != retryable ||
		slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(failure.Message, part) }) {
		t.Errorf("want retryable %v and %q, got %s", retryable, parts, reply.Body)
	}
}

func wantBody(t *testing.T, reply gatewaytest.Reply, want string) {
	t.Helper()
	if string(reply.Body) != want {
		t.Errorf("got %s, want %s", reply.Body, want)
	}
}

func metrics(t *testing.T, g *gatewaytest.Gateway) string {
	return string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body)
}

func timed[T any](do func() T) (T, time.Duration) {
	start := time.Now()
	result := do()
	return result, time.Since(start)
}
