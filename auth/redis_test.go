package auth

import (
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/internal/testkit/redistest"
)

func sharing(url string) Options {
	options := limited(Limits{MonthlyCap: 10_000, RatePerSecond: 1e6})
	options.RedisURL = url
	return options
}

func awaitSpend(t *testing.T, options Options, want USD) {
	t.Helper()
	observer, stop := run(t, options)
	defer stop()
	eventually(t, "a new replica sees all spend", func() bool { return grant(t, observer, keyA).Usage().SpentUSD == want.Float() })
}

func TestRedisKilledAndRestartedEmpty(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := sharing(server.URL())
	if summary, err := CheckRedis(t.Context(), options); err != nil || !strings.HasPrefix(summary, "ran a script") {
		t.Fatalf("check: %q, %v", summary, err)
	}
	s, down := runWatched(t, options)
	g := grant(t, s, keyA)
	mustSpend(t, g, 10)
	awaitSpend(t, options, 10)

	server.Kill()
	mustSpend(t, g, 10)
	eventually(t, "the outage is noticed", down)
	for range 100 {
		mustSpend(t, g, 10)
	}
	if _, err := CheckRedis(t.Context(), options); err == nil {
		t.Error("check passes without Redis")
	}
	server.Restart()
	awaitSpend(t, options, 1020)
}

func TestHangingRedisHoldsUpNoQuery(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0") // connections are made, and never read
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	s, down := runWatched(t, sharing("redis://"+silent.Addr().String()))
	g := grant(t, s, keyA)
	mustSpend(t, g, 10)
	eventually(t, "the hang is noticed", down)
	if got := admitted(g, visitor, 100); got != 100 {
		t.Errorf("%d of 100 admitted", got)
	}
	if got := 10 + drain([]*Grant{g}, 4, 999); got != 10_000 {
		t.Errorf("spent %d under a local cap of 10000", got)
	}
}

// drain has clients spend on every grant until each is told that the cap is reached.
func drain(grants []*Grant, clients int, fee USD) USD {
	var total atomic.Uint64
	var running sync.WaitGroup
	for _, g := range grants {
		for range clients {
			running.Go(func() {
				for {
					err := g.Reserve(fee)
					if message(err) == capReached {
						return
					}
					time.Sleep(20 * time.Millisecond)
					if err == nil {
						g.Settle(fee, fee)
						total.Add(uint64(fee))
					}
				}
			})
		}
	}
	running.Wait()
	return USD(total.Load())
}

// runWatched is run, and a way to tell whether the service finds Redis down.
func runWatched(t *testing.T, options Options) (s *Service, down func() bool) {
	t.Helper()
	registry := prometheus.NewRegistry()
	options.Metrics = registry
	s, _ = run(t, options)
	return s, func() bool {
		families, _ := registry.Gather()
		for _, family := range families {
			if family.GetName() == "gw_redis_up" {
				return family.Metric[0].GetGauge().GetValue() == 0
			}
		}
		return false
	}
}
