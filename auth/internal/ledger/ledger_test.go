package ledger

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/promauto"
)

const capReached = "spend limit exceeded for this API key"

var (
	testAccount = ID{1}
	visitor     = netip.MustParseAddr("192.0.2.1")
)

type Limits struct {
	RatePerSecond, RatePerCaller float64
	MonthlyCap                   USD
}

// replica is a ledger, and the queries of one account that it serves.
type replica struct {
	*Ledger
	limits Limits
}

func open(t *testing.T, dataDir, redisURL string, limits Limits) *replica {
	t.Helper()
	l, err := Open(dataDir, redisURL, slog.New(slog.DiscardHandler), promauto.With(nil))
	if err != nil {
		t.Fatal(err)
	}
	return &replica{l, limits}
}

// run runs the ledger until the test ends or stop is called.
func (r *replica) run(t *testing.T) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- r.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Run: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func (r *replica) Admit(caller netip.Addr) *Refusal {
	return r.Ledger.Admit(testAccount, r.limits.RatePerSecond, r.limits.RatePerCaller, caller.As16(), time.Now())
}

func (r *replica) Reserve(amount USD) *Refusal {
	return r.Ledger.Reserve(testAccount, amount, r.limits.MonthlyCap, time.Now())
}

func (r *replica) Settle(reserved, spent USD) {
	r.Ledger.Settle(testAccount, Hold{Fees: reserved}, spent, time.Now())
}

// message returns a refusal's text, or "" for none.
func message(r *Refusal) string { return cmp.Or(r, &Refusal{}).Message }

func admitted(r *replica, caller netip.Addr, attempts int) (n int) {
	for range attempts {
		if r.Admit(caller) == nil {
			n++
		}
	}
	return n
}

// spend is one query that costs all it reserves.
func spend(r *replica, amount USD) *Refusal {
	refusal := r.Reserve(amount)
	if refusal == nil {
		r.Settle(amount, amount)
	}
	return refusal
}

func mustSpend(t *testing.T, r *replica, amount USD) {
	t.Helper()
	if refusal := spend(r, amount); refusal != nil {
		t.Fatalf("spending %d: %v", amount, refusal)
	}
}

func wantUsage(t *testing.T, r *replica, queries uint64, spent USD) {
	t.Helper()
	if _, gotQueries, gotSpent := r.Usage(testAccount); gotQueries != queries || gotSpent != spent {
		t.Errorf("usage is %d queries for %d, want %d for %d", gotQueries, gotSpent, queries, spent)
	}
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func copyOf(t *testing.T, dataDir string) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(dataDir)); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestManyCallersStayBoundedAndFreeNoOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := open(t, "", "", Limits{RatePerCaller: 10})
		admitted(g, visitor, 10)
		const bound = callerShards * callersPerShard
		for caller, n := netip.MustParseAddr("10.0.0.0"), 0; n < bound*9/8; caller, n = caller.Next(), n+1 {
			if err := g.Admit(caller); err != nil {
				t.Fatal(err)
			}
		}
		held := 0
		for i := range g.callers.shards {
			held += len(g.callers.shards[i].meters)
		}
		if held > bound || g.Admit(visitor) == nil {
			t.Errorf("%d meters of at most %d, or the throttled caller was forgotten", held, bound)
		}
	})
}

func TestLastMonthsIdleAccountIsFreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2000, 12, 31, 23, 59, 59, 0, time.UTC)))
		r := open(t, "", "", Limits{})
		r.run(t)
		mustSpend(t, r, 1)
		advance(3 * time.Second)
		if _, kept := r.accounts.Load(testAccount); kept {
			t.Error("last month's idle account is still in memory")
		}
	})
}
