package discovery

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/peer"
)

func TestProbeKeepsToBatchLimits(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b := w.addIndexer("a", deps(450)...), w.addIndexer("b", dep(0))
		a.model, b.model = "default => 0.1;", "default => 0.1;"
		s := start(t, w.options())
		shared, pairs := pairOf(t, s, b.id, dep(0)).Cost, 0
		equal(t, "model", *shared, CostModel{Model: "default => 0.1;"})
		for d, x := range s.Snapshot().Indexings(a.id) {
			pairs++
			wantPair(t, s, a.id, d.ID, usable)
			equal(t, "blocks", [2]uint64{x.EarliestBlock, x.LatestBlock}, [2]uint64{7, 1000})
			equal(t, "interned model", x.Cost, shared)
		}
		equal(t, "pairs", pairs, 450)
		indexer := s.Snapshot().Indexer(a.id)
		equal(t, "versions", indexer.Version+" "+indexer.GraphNodeVersion, "2.2.1 0.44.0")
		for _, c := range w.seen("a", "") {
			equal(t, "authorization sent to a stranger", c.auth, "")
		}
	})
}

func TestAJunkRowCostsOnlyThatRow(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", deps(100)...)
		junk := []any{
			nil, "junk", statusOf(dep(2), "-1", nil), statusOf(dep(3), nil, nil), statusOf(dep(4), "99999999999999999999", nil),
			statusOf(dep(5), "1", object{"chains": []any{}}), statusOf(dep(6), "1", object{"chains": 5}), statusOf(dep(500), "1", nil),
		}
		for i, row := range junk {
			x.rows[dep(i)] = row
		}
		x.rows[dep(20)] = statusOf(dep(20), 900, object{"health": "failed"})
		x.rows[dep(21)] = statusOf(dep(21), "900", object{"paused": true})
		x.rows[dep(22)] = statusOf(dep(22), "900", object{"paused": nil})
		x.rows[dep(23)] = statusOf(dep(23), "900", object{"health": "unhealthy"})
		poison := dep(len(junk)) // graph-node fails every batch that names it
		w.setHook("a", when(poison.String(), always(http.StatusOK, `{"data":null,"errors":[{"message":"Store error"}]}`)))
		s := start(t, w.options())
		for i, id := range deps(100) {
			want := usable
			if i <= len(junk) {
				want = noProgress
			}
			equal(t, "health", wantPair(t, s, x.id, id, want).Health, map[int]Health{20: Failed, 21: Paused, 22: Paused}[i])
		}
	})
}

// Batches are read side by side, so each may write only its own pairs.
func TestARowOfAnotherBatchIsIgnored(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		ids := deps(2 * statusBatch)
		slices.SortFunc(ids, func(a, b graph.DeploymentID) int { return bytes.Compare(a[:], b[:]) })
		x, first, last := w.addIndexer("a", ids...), ids[0], ids[len(ids)-1]
		x.rows[first], x.rows[last] = statusOf(last, "1", nil), statusOf(first, "1", nil)
		s := start(t, w.options())
		wantPair(t, s, x.id, first, noProgress)
		wantPair(t, s, x.id, last, noProgress)
	})
}

func TestSinceMarksChanges(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, began := w.addIndexer("a", dep(0), dep(1)), time.Now()
		s := start(t, w.options())
		w.edit(func() { x.rows[dep(1)] = statusOf(dep(1), "900", object{"health": "failed"}) })
		pass(5 * time.Minute)
		equal(t, "since, unchanged", pairOf(t, s, x.id, dep(0)).Since, began)
		equal(t, "since, failed", pairOf(t, s, x.id, dep(1)).Since, w.seen("a", "/version")[1].at)
	})
}

func TestAFailedCostCallKeepsTheIndexersOwnPrices(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b, never := w.addIndexer("a", dep(0)), w.addIndexer("b", dep(0)), w.addIndexer("never", dep(0))
		a.model, b.model, never.model = "default => 1;", "default => 2;", "default => 3;"
		broken := when("/cost", always(http.StatusInternalServerError, ""))
		w.setHook("never", broken)
		s := start(t, w.options())
		w.setHook("a", broken)
		w.edit(func() { a.latest, b.model = 1001, "" })
		pass(2 * defaultInterval)
		equal(t, "a's model", pairOf(t, s, a.id, dep(0)).Cost.Model, "default => 1;")
		equal(t, "a's progress", pairOf(t, s, a.id, dep(0)).LatestBlock, 1001)
		equal(t, "a withdrawn model", pairOf(t, s, b.id, dep(0)).Cost, nil)
		equal(t, "a model never told", wantPair(t, s, never.id, dep(0), usable).Cost, nil)
	})
}

func TestCostModelsAreBounded(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		hoarder, x := w.addIndexer("hoarder", deps(30)...), w.addIndexer("a", deps(3)...)
		costs := func(rows ...any) hook {
			return when("/cost", always(http.StatusOK, encode(object{"data": object{"costModels": rows}})))
		}
		var rows []any
		for i, id := range deps(30) {
			rows = append(rows, object{"deployment": id, "model": fmt.Sprintf("%065536d", i)})
		}
		w.setHook("hoarder", costs(rows...))
		w.setHook("a", costs(
			object{"deployment": dep(0), "model": strings.Repeat("x", maxModelBytes+1)}, object{"deployment": dep(1), "model": 5},
			object{"deployment": dep(2), "model": "default => $P;", "variables": object{"P": 1}}))
		s, kept := start(t, w.options()), 0
		for _, pair := range s.Snapshot().Indexings(hoarder.id) {
			if pair.Cost != nil {
				kept += len(pair.Cost.Model)
			}
		}
		equal(t, "bytes kept", kept, maxCostKept)
		equal(t, "a model that does not compile", pairOf(t, s, x.id, dep(0)).Cost, nil)
		equal(t, "a junk model", pairOf(t, s, x.id, dep(1)).Cost, nil)
		equal(t, "a model with globals", *pairOf(t, s, x.id, dep(2)).Cost, CostModel{"default => $P;", `{"P":1}`})
	})
}

func TestModelTableForgetsUnusedModels(t *testing.T) {
	table := newModelTable()
	held := table.intern(CostModel{Model: "held"})
	for i := range 5000 {
		if table.intern(CostModel{Model: fmt.Sprint(i)}); i%250 == 0 {
			runtime.GC()
		}
	}
	equal(t, "the held model", table.intern(CostModel{Model: "held"}), held)
	if len(table.models) > 2000 {
		t.Errorf("the table has %d entries", len(table.models))
	}
}

func TestMinimumVersions(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		old, oldNode, silent := w.addIndexer("old", dep(0)), w.addIndexer("old-node", dep(0)), w.addIndexer("silent", dep(0))
		junk, limited := w.addIndexer("junk", dep(0)), w.addIndexer("limited", dep(0))
		old.version, oldNode.nodeVersion, silent.nodeVersion, junk.version = "1.9.9", "0.35.1", "", "latest"
		opts := w.options()
		opts.MinIndexerVersion, opts.MinGraphNodeVersion = semver.MustParse("2.0.0"), semver.MustParse("0.36.0")
		s := start(t, opts)
		wantPair(t, s, old.id, dep(0), "Unavailable(not supported: indexer-service version below minimum)")
		wantPair(t, s, silent.id, dep(0), usable)
		wantPair(t, s, junk.id, dep(0), offline)

		w.edit(func() { old.version, oldNode.nodeVersion = "2.0.0", "" })
		w.setHook("limited", when("/version", always(http.StatusTooManyRequests, "")))
		pass(5 * time.Minute)
		wantPair(t, s, old.id, dep(0), usable)
		wantPair(t, s, limited.id, dep(0), usable)
		wantPair(t, s, oldNode.id, dep(0), "Unavailable(not supported: graph-node version below minimum)")
	})
}

func TestUnreachableIndexerBacksOffAndIsReadmitted(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := start(t, w.options())
		w.setHook("a", refuse)
		pass(time.Minute)
		contains(t, wantPair(t, s, x.id, dep(0), usable).Indexer.ProbeError, "connection refused")
		pass(5 * time.Minute)
		equal(t, "last known block", wantPair(t, s, x.id, dep(0), offline).LatestBlock, 1000)
		w.setHook("a", nil)
		pass(45 * time.Second)
		wantPair(t, s, x.id, dep(0), usable)

		w.setHook("a", refuse)
		known := len(w.seen("a", "/version"))
		pass(80 * time.Minute)
		var gap time.Duration
		for calls := w.seen("a", "/version")[known:]; len(calls) > 1; calls = calls[1:] {
			next := calls[1].at.Sub(calls[0].at)
			if next < gap {
				t.Errorf("a pause of %v follows one of %v", next, gap)
			}
			gap = next
		}
		equal(t, "the longest pause", gap, 5*time.Minute)
	})
}

func TestOnHeadComesBeforePublication(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a", deps(3)...), w.options()
		w.manifests[dep(2)] = object{"network": "base"} // but the indexer names mainnet
		var s *Service
		var mu sync.Mutex
		var heads []string
		opts.OnHead = func(indexer graph.IndexerID, chain string, number uint64, at time.Time) {
			mu.Lock()
			defer mu.Unlock()
			equal(t, "indexer", indexer, x.id)
			equal(t, "time", at, time.Now())
			heads = append(heads, fmt.Sprint(chain, " ", number))
			if snapshot := s.Snapshot(); snapshot != nil {
				equal(t, "published block", snapshot.indexing(dep(1), x.id).LatestBlock, 1000)
			}
		}
		s = mustNew(t, opts)
		run(t, s.Run)
		w.edit(func() { x.rows[dep(1)] = statusOf(dep(1), "1010", nil) })
		<-s.Refresh(x.id, false)
		other := "other:" + dep(2).String() + " 1005"
		sameList(t, "heads", heads, "mainnet 1005", other, "mainnet 1010", other)
	})
}

// flood is a body that never ends.
type flood struct {
	ctx     context.Context
	pattern string
	delay   time.Duration
	sent    *atomic.Int64
}

func (f flood) Read(p []byte) (n int, err error) {
	if f.delay > 0 {
		clock.Sleep(f.ctx, f.delay)
		p = p[:1]
	}
	for n == 0 || n+len(f.pattern) <= len(p) {
		n += copy(p[n:], f.pattern)
	}
	f.sent.Add(int64(n))
	return n, f.ctx.Err()
}

func TestHostileRepliesCostBoundedTimeAndBytes(t *testing.T) {
	replies := []struct {
		code           int
		start, pattern string
		delay          time.Duration
	}{
		{200, "", " ", 0}, {200, "", " ", time.Second}, {200, `{"version":"`, "x", 0}, {200, `{"x":`, "[", 0},
		{200, `{"data":{"FIELD":[`, "{},", 0}, {200, `{"data":{"FIELD":[{"model":"`, "x", 0},
		{200, `{"errors":[`, "{},", 0}, {200, `{`, `"a":1,`, 0}, {500, "", "\xff\n", 0}, {500, "", "x", time.Second},
	}
	for route, field := range map[string]string{
		"/version": "", "{ version {": "", "indexingStatuses": "indexingStatuses", "/cost": "costModels", "publicProofs": "publicProofsOfIndexing",
	} {
		t.Run(route, func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				good, opts := w.addIndexer("good", dep(0)), w.options()
				opts.Blocklist = []graph.BlockRule{{Deployment: dep(1), PublicPOI: &graph.Hash{1}, Block: 5}}
				sent, asked := make([]atomic.Int64, len(replies)), make([]atomic.Int64, len(replies))
				for i, r := range replies {
					w.setHook(w.addIndexer(fmt.Sprint("hostile", i), dep(0), dep(1)).host, when(route, func(c call) (*http.Response, error) {
						asked[i].Add(1)
						head := strings.NewReader(strings.Replace(r.start, "FIELD", field, 1))
						return stream(r.code, io.MultiReader(head, flood{c.ctx, r.pattern, r.delay, &sent[i]})), nil
					}))
				}
				s := start(t, opts)
				for i := range sent {
					if n := sent[i].Load(); n > asked[i].Load()*maxCostRow || asked[i].Load() > 2 {
						t.Errorf("reply %d: read %d bytes in %d requests", i, n, asked[i].Load())
					}
				}
				pass(quietGrace)
				wantPair(t, s, good.id, dep(0), usable)
				pass(listTimeout)
				for indexer := range s.Snapshot().Indexers() {
					if reasonOf(indexer.Excluded) == graph.ReasonInitializing {
						t.Errorf("%v is still being probed", indexer.URL)
					}
					if e := indexer.ProbeError; len(e) > peer.MaxErrorBytes || !utf8.ValidString(e) || strings.Contains(e, "\n") {
						t.Errorf("probe error %q", e)
					}
				}
				for i := range sent {
					equal(t, fmt.Sprint("reply ", i, " was read"), sent[i].Load() > 0, true)
				}
			})
		})
	}
}

func TestAHangingIndexerDelaysNobody(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		good, hanging, large := w.addIndexer("good", dep(0)), w.addIndexer("hanging", dep(0)), w.addIndexer("large", dep(0))
		w.setHook("hanging", hang)
		w.setHook("large", slow(1500*time.Millisecond))
		s := start(t, w.options())
		pass(4 * time.Second)
		equal(t, "snapshot while a probe makes progress", s.Snapshot(), nil)
		pass(500*time.Millisecond + quietGrace)
		wantPair(t, s, large.id, dep(0), usable)
		wantPair(t, s, hanging.id, dep(0), initializing)
		w.edit(func() { good.latest = 1001 })
		pass(defaultInterval - 6*time.Second)
		equal(t, "latest block", pairOf(t, s, good.id, dep(0)).LatestBlock, 1001)
		wantPair(t, s, hanging.id, dep(0), offline)
	})
}

func TestNotReadyBeforeAnyIndexerIsUsable(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		w.setHook("trusted-a", refuse)
		w.setHook("trusted-b", refuse)
		w.setHook("a", when("/version", slow(2*quietGrace)))
		s := start(t, w.options())
		pass(time.Second)
		w.setHook("trusted-b", nil)
		pass(2 * quietGrace)
		equal(t, "snapshot", s.Snapshot(), nil)
		pass(time.Second)
		wantPair(t, s, x.id, dep(0), usable)
	})
}

func TestProbesSpreadOverTheInterval(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		const indexers, interval = 60, 30 * time.Second
		for i := range indexers {
			w.addIndexer(fmt.Sprint("host", i), dep(0))
		}
		began := time.Now()
		start(t, w.options())
		pass(2 * interval)
		inTenth := map[time.Duration]int{}
		for i := range indexers {
			calls := w.seen(fmt.Sprint("host", i), "/version")
			if first, second := calls[1].at.Sub(began), calls[2].at.Sub(calls[1].at); first > interval || second > interval || second < interval*9/10 {
				t.Errorf("pauses of %v and %v", first, second)
			}
			inTenth[calls[2].at.Sub(began)/(interval/10)]++
		}
		for tenth, probes := range inTenth {
			if probes > indexers/4 {
				t.Errorf("%d probes in tenth %d", probes, tenth)
			}
		}
	})
}
