package monotonic_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// The local network's key is monotonic, and so is otherKey.
var plainKey, otherKey = strings.Repeat("1", 32), strings.Repeat("2", 32)

func withKeys(s gatewaytest.Settings) {
	s["key_defaults"] = gatewaytest.Settings{"monotonic": true}
	s["api_keys"] = []gatewaytest.Settings{{"key": devnet.APIKey}, {"key": otherKey}, {"key": plainKey, "monotonic": false}}
}

func as(key string) []string { return []string{"Authorization", "Bearer " + key} }

// lagging returns an indexer for each lag, the fastest first.
func lagging(lags ...time.Duration) devnet.Options {
	options := devnet.Options{InMemory: true, BlockTime: time.Second}
	for i, lag := range lags {
		options.Indexers = append(options.Indexers, devnet.IndexerSpec{
			Name: fmt.Sprint("indexer-", i), Latency: time.Duration(20+10*i) * time.Millisecond, Lag: lag, StakeGRT: 1e6,
		})
	}
	return options
}

// onFakeTime runs a test without the cache, and with it.
func onFakeTime(t *testing.T, options devnet.Options, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Parallel()
	for name, cached := range map[string]bool{"direct": false, "cached": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				test(t, gatewaytest.Start(t, options, func(s gatewaytest.Settings) {
					if withKeys(s); cached {
						s["cache"] = gatewaytest.Settings{}
					}
				}))
			})
		})
	}
}

// poll waits for longer than the cache keeps an answer, and returns the block of the next.
func poll(t *testing.T, g *gatewaytest.Gateway, headers ...string) uint64 {
	t.Helper()
	time.Sleep(1100 * time.Millisecond)
	return g.Query(t, devnet.Query, headers...).Answer(t).Block
}

// takeTurns has the first indexer win one race and lose the next.
func takeTurns(g *gatewaytest.Gateway, turn int) {
	g.Net.Indexers()[0].SetLatency(time.Duration(10+turn%2*40) * time.Millisecond)
}

func stepsBack(blocks []uint64) (steps int) {
	for i := 1; i < len(blocks); i++ {
		if blocks[i] < blocks[i-1] {
			steps++
		}
	}
	return steps
}

func rewind(g *gatewaytest.Gateway, lag time.Duration) {
	for _, indexer := range g.Net.Indexers() {
		indexer.SetLag(lag)
	}
}

func wantLowered(t *testing.T, g *gatewaytest.Gateway, times int) {
	t.Helper()
	_, rest, _ := strings.Cut(string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body), "\ngw_monotonic_lowered_total ")
	if got, _, _ := strings.Cut(rest, "\n"); got != fmt.Sprint(times) {
		t.Errorf("floors were lowered %q times, want %d", got, times)
	}
}
