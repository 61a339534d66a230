package dispatch

import (
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/internal/graphql"
	"graphgateway/internal/indexer"
)

// typicalRequest has three attempts, and a key with this id.
func typicalRequest(t testing.TB, keyID string) (*Query, ending) {
	key := strings.Repeat("a", 32)
	keys, err := auth.New(auth.Options{Fixed: []auth.Key{{Key: key, ID: keyID}}})
	if err != nil {
		t.Fatal(err)
	}
	grant, err := keys.Authenticate(key, "")
	if err != nil {
		t.Fatal(err)
	}
	a := &attempt{indexing: &discovery.Indexing{Indexer: new(discovery.Indexer)}, ended: true, answer: new(indexer.Answer)}
	return &Query{
		ID: strings.Repeat("1", 59), Received: time.Now(), Grant: grant, Target: Target{Text: strings.Repeat("s", 44)},
		Request: &graphql.Request{Query: strings.Repeat("q", 2000)},
	}, ending{attempts: []*attempt{a, a, a}, winner: a}
}

func fullRing(q *Query, end ending) *recent {
	r := newRecent()
	for range keptAnswered {
		r.keep(q, end)
	}
	return r
}

func TestRememberingAllocatesNothingOnceTheRingIsFull(t *testing.T) {
	q, end := typicalRequest(t, "shop")
	r := fullRing(q, end)
	if allocations := testing.AllocsPerRun(1000, func() { r.keep(q, end) }); allocations != 0 {
		t.Errorf("%v allocations a request", allocations)
	}
}

func TestFloodsPushOutNoFailure(t *testing.T) {
	d := &Dispatcher{recent: newRecent()}
	d.recent.keep(&Query{ID: "real"}, ending{err: noIndexers()})
	var floods sync.WaitGroup
	for _, err := range []*Error{nil, Overloaded("full"), BadQuery("no"), Denied(CodeRateLimited, "slow down")} {
		floods.Go(func() {
			for i := range 2 * keptAnswered {
				id := strconv.Itoa(i)
				d.recent.keep(&Query{ID: id, Body: []byte(id)}, ending{err: err})
			}
		})
	}
	for range 10 {
		for _, trace := range d.Traces(Selection{Fate: FateRefused, Limit: 100, Private: true}) {
			if trace.RequestID != trace.Private.Query {
				t.Fatalf("%s has the query of %s", trace.RequestID, trace.Private.Query)
			}
		}
	}
	floods.Wait()
	if failed := d.Traces(Selection{Fate: FateFailed, Limit: 10}); len(failed) != 1 || failed[0].RequestID != "real" {
		t.Errorf("failed: %+v", failed)
	}
	if kept := len(d.Traces(Selection{Limit: 1 << 20})); kept != keptAnswered+keptRefused+1 {
		t.Errorf("%d requests are kept", kept)
	}
}

func BenchmarkRemember(b *testing.B) {
	for name, keyID := range map[string]string{"key with an id": "shop", "key without": ""} {
		b.Run(name, func(b *testing.B) {
			q, end := typicalRequest(b, keyID)
			r := fullRing(q, end)
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					r.keep(q, end)
				}
			})
		})
	}
	b.Run("filling the ring", func(b *testing.B) {
		q, end := typicalRequest(b, "shop")
		b.ReportAllocs()
		for b.Loop() {
			fullRing(q, end)
		}
	})
	b.Run("look-up", func(b *testing.B) {
		d := &Dispatcher{recent: fullRing(typicalRequest(b, "shop"))}
		for b.Loop() {
			d.Traces(Selection{ID: "absent", Limit: 1})
		}
	})
}
