package auth

import (
	"encoding/json"
	"errors"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func admitted(g *Grant, caller netip.Addr, attempts int) (n int) {
	for range attempts {
		if g.Admit(caller) == nil {
			n++
		}
	}
	return n
}

func TestRateLimitAllowsASecondsBurstAndSaysWhenToRetry(t *testing.T) {
	for rate, burst := range map[float64]int{0.1: 1, 1: 1, 3: 3, 1000: 1000} {
		synctest.Test(t, func(t *testing.T) {
			g := grant(t, newService(t, limited(Limits{RatePerSecond: rate})), keyA)
			if got := admitted(g, visitor, 2000); got != burst {
				t.Fatalf("rate %g: burst of %d, want %d", rate, got, burst)
			}
			refusal, _ := errors.AsType[*Error](g.Admit(visitor))
			if refusal.Kind != RateLimited {
				t.Fatalf("rate %g: %+v", rate, refusal)
			}
			time.Sleep(refusal.RetryAfter - 1)
			early := admitted(g, visitor, 1)
			time.Sleep(time.Nanosecond)
			if due := admitted(g, visitor, 2); early != 0 || due != 1 {
				t.Errorf("rate %g: %d admitted before Retry-After and %d at it", rate, early, due)
			}
		})
	}
}

func TestARefusalUsesUpNeitherLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := grant(t, newService(t, limited(Limits{RatePerSecond: 2, RatePerCaller: 0.1})), keyA)
		second, third := visitor.Next(), visitor.Next().Next()
		if greedy, other := admitted(g, visitor, 100), admitted(g, second, 1); greedy != 1 || other != 1 {
			t.Fatalf("the greedy caller got %d and the other %d, want 1 each", greedy, other)
		}
		if got := message(g.Admit(third)); got != "rate limit exceeded for this API key" {
			t.Fatalf("third caller: %q", got)
		}
		time.Sleep(time.Second)
		if err := g.Admit(third); err != nil {
			t.Errorf("the key's refusal was charged to the caller: %v", err)
		}
	})
}

func TestWhoCountsAsOneCaller(t *testing.T) {
	s := newService(t, Options{Fixed: []Key{{Key: keyA}, {Key: keyB}}, Defaults: Limits{RatePerCaller: 1e-6}})
	for _, c := range []struct {
		key, caller string
		isNew       bool
	}{
		{keyA, "2001:db8:0:1::1", true},
		{keyA, "2001:db8:0:1:ffff::2", false},
		{keyA, "2001:db8:0:2::1", true},
		{keyA, "192.0.2.1", true},
		{keyA, "::ffff:192.0.2.1", false},
		{keyA, "::ffff:192.0.2.2", true},
		{keyB, "192.0.2.1", true},
	} {
		if err := grant(t, s, c.key).Admit(netip.MustParseAddr(c.caller)); (err == nil) != c.isNew {
			t.Errorf("%s: %v", c.caller, err)
		}
	}
}

func TestCapCountsReservationsAndReleasesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := grant(t, newService(t, limited(Limits{MonthlyCap: 100})), keyA)
		if err := errors.Join(g.Reserve(40), g.Reserve(40)); err != nil {
			t.Fatal(err)
		}
		for _, amount := range []USD{21, math.MaxUint64} {
			if got := message(g.Reserve(amount)); got != capReached {
				t.Errorf("reserving %d: %q", amount, got)
			}
		}
		g.Settle(80, 30)
		mustSpend(t, g, 70)
		if got := message(g.Reserve(1)); got != capReached {
			t.Errorf("at the cap: %q", got)
		}
		wantUsage(t, g, 2, 100)
	})
}

func TestConcurrentQueriesCannotPassTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := grant(t, newService(t, limited(Limits{MonthlyCap: 7000})), keyA)
		var served atomic.Int64
		var clients sync.WaitGroup
		for range 16 {
			clients.Go(func() {
				for g.Reserve(7) == nil {
					time.Sleep(time.Millisecond)
					g.Settle(7, 7)
					served.Add(1)
				}
			})
		}
		clients.Wait()
		if served.Load() != 1000 {
			t.Errorf("%d queries served, want 1000", served.Load())
		}
	})
}

func TestSpendStartsAnewEachUTCMonth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2000, 12, 31, 23, 59, 59, 0, time.UTC)))
		s, _ := run(t, Options{Fixed: []Key{{Key: keyA}}, Defaults: Limits{MonthlyCap: Dollars(1), RatePerSecond: 5}})
		g := grant(t, s, keyA)
		mustSpend(t, g, Dollars(0.75))
		got, _ := json.Marshal(g.Usage())
		want := `{"month":"2000-12","resets_at":"2001-01-01T00:00:00Z","queries":1,"spent_usd":0.75,` +
			`"monthly_cap_usd":1,"remaining_usd":0.25,"rate_limit_per_second":5,"rate_limit_per_caller":null,` +
			`"id":"key-3eb1bd439947eb762998e566ccc2e099","monthly_queries":null,"remaining_queries":null}`
		if string(got) != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
		if err := g.Reserve(Dollars(0.25)); err != nil {
			t.Fatal(err)
		}
		time.Sleep(3 * time.Second)
		if got := message(g.Reserve(Dollars(0.8))); got != capReached {
			t.Errorf("the reservation in flight was forgotten: %q", got)
		}
		g.Settle(Dollars(0.25), Dollars(0.2))
		mustSpend(t, g, Dollars(0.8))
		wantUsage(t, g, 2, Dollars(1))
	})
}
