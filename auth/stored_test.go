package auth

import (
	"crypto/sha256"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const overQuota = "monthly query quota exceeded for this API key"

func stored(secret, id string, pools ...Pool) StoredKey {
	return StoredKey{Key: Key{ID: id}, Hash: sha256.Sum256([]byte(secret)), Pools: pools}
}

// query is one that costs nothing.
func query(g *Grant) error {
	err := g.Begin()
	if err == nil {
		g.Settle(0, 0)
	}
	return err
}

func TestStoredKeysAddToTheSourceAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, limited(Limits{}))
		old := stored(keyB, "shop")
		old.Expires = time.Now().Add(time.Minute)
		s.SetStored([]StoredKey{old, stored(keyC, "shop")})
		mustSpend(t, grant(t, s, keyB), 5)
		wantUsage(t, grant(t, s, keyC), 1, 5)
		if fixed, kept := grant(t, s, keyA).Billed(), grant(t, s, keyB).Billed(); fixed != keyA || kept != "shop" {
			t.Errorf("they are billed as %q and %q", fixed, kept)
		}
		time.Sleep(time.Minute)
		wantAuth(t, s, keyB, notFound)
		s.SetStored(nil)
		wantAuth(t, s, keyC, notFound)
		wantAuth(t, s, keyA, "")
	})
}

func TestQuotaIsExactUnderConcurrencyAndEndsWithTheMonth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, limited(Limits{MonthlyQueries: 10}))
		abandoned := grant(t, s, keyA)
		if err := abandoned.Begin(); err != nil {
			t.Fatal(err)
		}
		abandoned.Abandon()
		var served atomic.Int64
		var clients sync.WaitGroup
		for range 50 {
			g := grant(t, s, keyA)
			clients.Go(func() {
				if g.Begin() == nil {
					time.Sleep(time.Second)
					g.Settle(0, 0)
					served.Add(1)
				}
			})
		}
		clients.Wait()
		g := grant(t, s, keyA)
		if got := message(query(g)); served.Load() != 10 || got != overQuota || *g.Usage().RemainingQueries != 0 {
			t.Errorf("%d were served, and then %q", served.Load(), got)
		}
		time.Sleep(31 * 24 * time.Hour)
		if err := query(g); err != nil {
			t.Error(err)
		}
	})
}

func TestPoolsBindTheirKeysTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, Options{Defaults: Limits{MonthlyQueries: 3, MonthlyCap: 10}})
		set := func(shared Limits) (a, b *Grant) {
			s.SetStored([]StoredKey{stored(keyA, "a", Pool{"shop", shared}), stored(keyB, "b", Pool{"shop", shared})})
			return grant(t, s, keyA), grant(t, s, keyB)
		}
		a, b := set(Limits{RatePerSecond: 1, MonthlyQueries: 1, MonthlyCap: 10})
		if mustSpend(t, a, 10); a.Admit(visitor) != nil {
			t.Error("the first query was refused")
		}
		for _, err := range []error{b.Admit(visitor), b.Begin(), b.Begin(), b.Begin(), b.Reserve(10)} {
			if !strings.HasSuffix(message(err), "exceeded for this API key's plan") {
				t.Errorf("got %v", err)
			}
		}
		// Those refusals have taken nothing of the key's own.
		if _, b = set(Limits{}); b.Begin() != nil || b.Reserve(10) != nil {
			t.Error("refused without a shared limit")
		}
	})
}

func TestExhaustedKeyCanOnlyReadItsUsage(t *testing.T) {
	s, key := newService(t, Options{}), stored(keyA, "a")
	key.Exhausted = "used up"
	s.SetStored([]StoredKey{key})
	if got := message(query(grant(t, s, keyA))); got != key.Exhausted {
		t.Errorf("got %q", got)
	}
}

func TestReplacedKeyInheritsByID(t *testing.T) {
	for _, id := range []string{"shop", ""} {
		s := newService(t, Options{Fixed: []Key{{Key: keyA, ID: id}}})
		old := grant(t, s, keyA)
		mustSpend(t, old, 7)
		if err := s.Reconfigure(Options{Fixed: []Key{{Key: keyB, ID: old.Usage().ID}}, Defaults: Limits{MonthlyQueries: 1}}); err != nil {
			t.Fatal(err)
		}
		wantAuth(t, s, keyA, notFound)
		wantUsage(t, grant(t, s, keyB), 1, 7)
		if got := message(query(grant(t, s, keyB))); got != overQuota || strings.Contains(old.ID(), keyA) {
			t.Errorf("id %q: got %q", old.ID(), got)
		}
	}
}

func TestUnknownFieldsOfListedKeysAreNamed(t *testing.T) {
	var source issuer
	source.list(listed(keyA, `,"domain":["example.com"],"Name":7`), listed(keyB, `,"domain":[],"aliases":["swaps"],"monthly_queries":5`))
	summary, usable, err := CheckKeys(t.Context(), source.options())
	if err != nil || usable != 2 || !strings.HasSuffix(summary, `does not apply: ["domain"]`) {
		t.Errorf("%d usable, %q, %v", usable, summary, err)
	}
}
