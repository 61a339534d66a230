package auth

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

const (
	keyA = "0123456789abcdef0123456789abcdef"
	keyB = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"
	keyC = "cccccccccccccccccccccccccccccccc"

	notFound   = "API key not found"
	capReached = "spend limit exceeded for this API key"
)

var (
	subgraphA = graph.SubgraphID{1}
	subgraphB = graph.SubgraphID{2}
	visitor   = netip.MustParseAddr("192.0.2.1")
)

func numberedKey(n int) string { return fmt.Sprintf("%032x", n) }

func limited(limits Limits) Options { return Options{Fixed: []Key{{Key: keyA, Limits: limits}}} }

func newService(t testing.TB, options Options) *Service {
	t.Helper()
	s, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// run starts a service, which stops with the test or when stop is called.
func run(t *testing.T, options Options) (s *Service, stop func()) {
	t.Helper()
	s = newService(t, options)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- s.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Run: %v", err)
		}
	})
	t.Cleanup(stop)
	return s, stop
}

func grant(t testing.TB, s *Service, key string) *Grant {
	t.Helper()
	g, err := s.Authenticate(key, "")
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// message returns a refusal's text, or "" for none.
func message(err error) string {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Message
	}
	if err != nil {
		return "not an *Error: " + err.Error()
	}
	return ""
}

func wantAuth(t *testing.T, s *Service, key, want string) {
	t.Helper()
	if _, err := s.Authenticate(key, ""); message(err) != want {
		t.Errorf("Authenticate(%s) = %q, want %q", key, message(err), want)
	}
}

// spend is one query that costs all it reserves.
func spend(g *Grant, amount USD) error {
	err := g.Reserve(amount)
	if err == nil {
		g.Settle(amount, amount)
	}
	return err
}

func mustSpend(t *testing.T, g *Grant, amount USD) {
	t.Helper()
	if err := spend(g, amount); err != nil {
		t.Fatalf("spending %d: %v", amount, err)
	}
}

func wantUsage(t *testing.T, g *Grant, queries uint64, spent USD) {
	t.Helper()
	if got := g.Usage(); got.Queries != queries || got.SpentUSD != spent.Float() {
		t.Errorf("usage is %d queries for $%g, want %d for $%g", got.Queries, got.SpentUSD, queries, spent.Float())
	}
}

// eventually polls state that changes on the real clock.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for !holds() {
		if !clock.Sleep(ctx, 10*time.Millisecond) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
