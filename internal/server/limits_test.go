package server_test

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/overload"
	"graphgateway/internal/server"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestOverloadIsShedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		only := []devnet.IndexerSpec{{Latency: 100 * time.Millisecond}}
		g := gatewaytest.Start(t, devnet.Options{InMemory: true, Indexers: only}, func(s gatewaytest.Settings) {
			s["limits"] = map[string]int{"max_in_flight": 5}
		})
		var clients sync.WaitGroup
		for range 50 {
			clients.Go(func() {
				start := time.Now()
				reply := g.Query(t, devnet.Query)
				shed := reply.Status == http.StatusServiceUnavailable && reply.Header.Get("Retry-After") == "1" &&
					reply.Failure().Extensions.Code == "OVERLOADED" && time.Since(start) == 0
				if !shed && (reply.Failure() != nil || time.Since(start) != only[0].Latency) {
					t.Errorf("after %v: %d %s", time.Since(start), reply.Status, reply.Body)
				}
			})
		}
		clients.Wait()
		if count, _ := g.Net.Totals(); count != 5 {
			t.Errorf("%d queries were paid for", count)
		}
		g.Query(t, devnet.Query).Answer(t)
	})
}

func TestRateLimitTrustsOnlyConfiguredProxies(t *testing.T) {
	for proxies, want := range map[string]int{"127.0.0.0/8": 2, "127.0.0.2": 1} {
		synctest.Test(t, func(t *testing.T) {
			g := gatewaytest.Start(t, devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{}}}, func(s gatewaytest.Settings) {
				s["key_defaults"], s["trusted_proxies"] = map[string]int{"rate_limit_per_caller": 1}, []string{proxies}
			})
			var last gatewaytest.Reply
			for _, caller := range []string{"127.1.0.1", "127.1.0.1", "127.1.0.2", "127.1.0.2"} {
				last = g.Query(t, devnet.Query, "X-Forwarded-For", caller)
			}
			if count, _ := g.Net.Totals(); count != want || last.Status != http.StatusTooManyRequests || last.Header.Get("Retry-After") != "1" {
				t.Errorf("behind %s: %d paid, then %d %s", proxies, count, last.Status, last.Body)
			}
		})
	}
}

func TestNotReadyUntilTheNetworkIsReadOrRemembered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, dir := gatewaytest.Network(t, devnet.Options{InMemory: true}), t.TempDir()
		launch := func() *gatewaytest.Gateway {
			return gatewaytest.Launch(t, network, true, func(s gatewaytest.Settings) { s["data_dir"] = dir })
		}
		setTrustedDown := func(down bool) {
			for _, trusted := range network.TrustedIndexers() {
				trusted.SetDown(down)
			}
		}
		setTrustedDown(true)
		g := launch()
		time.Sleep(time.Minute)
		if ready, query := g.Do(t, http.MethodGet, "/ready", ""), g.Query(t, devnet.Query); ready.Status != 503 || query.Status != 503 {
			t.Errorf("got %s and %s", ready.Body, query.Body)
		}
		setTrustedDown(false)
		g.AwaitReady(t)
		g.Stop()
		setTrustedDown(true)
		g = launch()
		g.AwaitReady(t)
		g.Query(t, devnet.Query).Answer(t)
	})
}

func panicking(_ context.Context, q *dispatch.Query) *dispatch.Outcome {
	if strings.Contains(string(q.Body), "boom") {
		panic("boom")
	}
	return &dispatch.Outcome{Body: []byte("{}")}
}

func TestPanicCostsOneRequest(t *testing.T) {
	keys, err := auth.New(auth.Options{Fixed: []auth.Key{{Key: devnet.APIKey}}})
	if err != nil {
		t.Fatal(err)
	}
	client := gatewaytest.Direct(server.New(server.Options{
		Serve: panicking, Keys: keys, Gate: overload.NewGate(), MaxInFlight: 1, MaxRequestBytes: 1000, Log: slog.New(slog.DiscardHandler),
	}))
	if failure := client.Post(t, "/api/subgraphs/id/a", "boom").Failure(); failure == nil || failure.Extensions.Code != "INTERNAL" {
		t.Errorf("got %+v", failure)
	}
	if reply := client.Post(t, "/api/subgraphs/id/a", "fine"); string(reply.Body) != "{}" {
		t.Errorf("the next request got %s", reply.Body)
	}
}
