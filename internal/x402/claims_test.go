package x402

import (
	"encoding/json"
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"graphgateway/graph"
	"graphgateway/internal/testkit/redistest"
)

func startRedisClaims(t *testing.T) *redisClaims {
	t.Helper()
	offer, err := (&Options{Chain: "base_sepolia"}).Offer()
	if err != nil {
		t.Fatal(err)
	}
	store, err := newRedisClaims(redistest.Start(t).URL(), redistest.Dial, offer)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.close)
	return store
}

func claimOf(payer, nonce byte) claim { return claim{Address{payer}, graph.Hash{nonce}} }

func wantTake(t *testing.T, store claims, c claim, want error) {
	t.Helper()
	if err := store.take(t.Context(), c, time.Hour, 30*time.Minute); !errors.Is(err, want) {
		t.Fatalf("payer %x, nonce %d: got %v, want %v", c.payer[0], c.nonce[0], err, want)
	}
}

func TestBothStoresKeepTheSameRules(t *testing.T) {
	for name, store := range map[string]claims{"memory": newMemoryClaims(100), "redis": startRedisClaims(t)} {
		t.Run(name, func(t *testing.T) {
			for nonce := range byte(MaxUnpaid) {
				wantTake(t, store, claimOf(1, nonce), nil)
			}
			wantTake(t, store, claimOf(1, 0), errReplayed)
			wantTake(t, store, claimOf(1, 100), errTooManyUnpaid)
			wantTake(t, store, claimOf(2, 0), nil)
			if err := errors.Join(store.paid(t.Context(), claimOf(1, 0)), store.release(t.Context(), claimOf(1, 1))); err != nil {
				t.Fatal(err)
			}
			wantTake(t, store, claimOf(1, 0), errReplayed)
			wantTake(t, store, claimOf(1, 100), nil)
			wantTake(t, store, claimOf(1, 1), nil)
			wantTake(t, store, claimOf(1, 101), errTooManyUnpaid)
		})
	}
}

func TestFullMemoryRefusesUntilClaimsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newMemoryClaims(2)
		wantTake(t, store, claimOf(1, 0), nil)
		wantTake(t, store, claimOf(2, 0), nil)
		time.Sleep(time.Hour - time.Minute)
		wantTake(t, store, claimOf(3, 0), errClaimsFull)
		wantTake(t, store, claimOf(1, 0), errReplayed)
		time.Sleep(time.Minute)
		wantTake(t, store, claimOf(3, 0), nil)
		if len(store.used) != 1 || len(store.unpaid) != 1 {
			t.Errorf("kept %d claims and %d payers", len(store.used), len(store.unpaid))
		}
	})
}

// The sample has a claim of payer aa, and for payer bb 15 unpaid nonces and 2 expired ones.
func TestRedisLayoutV1(t *testing.T) {
	var sample struct {
		Strings map[string]string
		Sets    map[string]map[string]float64 `json:"sorted_sets"`
	}
	saved, err := os.ReadFile("testdata/redis-v1.json")
	if err := errors.Join(err, json.Unmarshal(saved, &sample)); err != nil {
		t.Fatal(err)
	}
	store, ctx := startRedisClaims(t), t.Context()
	for key, value := range sample.Strings {
		store.client.Set(ctx, key, value, 0)
	}
	for key, members := range sample.Sets {
		for member, score := range members {
			store.client.ZAdd(ctx, key, redis.Z{Score: score, Member: member})
		}
	}
	wantTake(t, store, claimOf(0xaa, 1), errReplayed)
	wantTake(t, store, claimOf(0xbb, 100), nil)
	wantTake(t, store, claimOf(0xbb, 101), errTooManyUnpaid)

	used, unpaid := store.keys(claimOf(0xbb, 100))
	for key, want := range map[string]time.Duration{used: time.Hour, unpaid: 30 * time.Minute} {
		if left := store.client.PTTL(ctx, key).Val(); left > want || left < want-5*time.Minute {
			t.Errorf("%s expires in %s", key, left)
		}
	}
}
