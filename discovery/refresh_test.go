package discovery

import (
	"testing"
	"time"

	"graphgateway/graph"
)

func took(done <-chan struct{}) time.Duration {
	began := time.Now()
	<-done
	return time.Since(began)
}

func TestRefreshReadsOnlyThatIndexer(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.publish(1, dep(1), dep(2))
		x := w.addIndexer("a", dep(0), dep(1))
		w.addIndexer("b", dep(0))
		s := start(t, w.options())
		before, calls := s.Snapshot(), len(w.seen("b", ""))
		var fresh graph.AllocationID
		w.edit(func() {
			w.closeAllocations(x)
			fresh, x.model = w.allocate(x, dep(0), "1"), "default => 2;"
			w.allocate(x, dep(2), "1")
			w.allocate(x, dep(3), "1") // not known until the next whole read
		})
		equal(t, "time", took(s.Refresh(x.id, true)), 0)

		pair := wantPair(t, s, x.id, dep(0), usable)
		equal(t, "allocation", pair.Allocation, fresh)
		equal(t, "model", pair.Cost.Model, "default => 2;")
		wantPair(t, s, x.id, dep(2), usable)
		sameList(t, "indexings of the closed one", s.Snapshot().Deployment(dep(1)).Indexings)
		equal(t, "the same in the old snapshot", len(before.Deployment(dep(1)).Indexings), 1)
		equal(t, "reads of subgraphs", len(w.seen("trusted-a", "subgraphs(")), 1)
		equal(t, "calls to the other", len(w.seen("b", "")), calls)
		pass(defaultInterval)
		wantPair(t, s, x.id, dep(3), usable)
	})
}

func TestRefreshIsRateLimitedAndCoalesced(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := start(t, w.options())
		for range refreshBurst {
			equal(t, "time within the burst", took(s.Refresh(x.id, false)), 0)
		}
		equal(t, "time after it", took(s.Refresh(x.id, false)), refreshEvery)
		probes := len(w.seen("a", "/version"))
		for range 600 {
			s.Refresh(x.id, true)
			pass(100 * time.Millisecond)
		}
		equal(t, "probes in a minute", len(w.seen("a", "/version"))-probes, 12)
		equal(t, "reads of its allocations", len(w.seen("trusted-a", "indexer: ")), 12)
	})
}

func TestRefreshOvertakesARoutineProbe(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := start(t, w.options())
		w.setHook("a", hang)
		pass(defaultInterval)
		w.setHook("a", nil)
		w.setHook("trusted-a", hang)
		w.edit(func() { x.latest = 1001 })
		done := s.Refresh(x.id, true)
		pass(0)
		equal(t, "latest block", pairOf(t, s, x.id, dep(0)).LatestBlock, 1001)
		equal(t, "time until it gives up on the trusted indexer", took(done), rereadTimeout)
	})
}

func TestASlowWholeReadDoesNotUndoARefresh(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := start(t, w.options())
		old, err := s.trusted.Read(t.Context(), true)
		equal(t, "error", err, nil)
		var fresh graph.AllocationID
		w.edit(func() { fresh = w.allocate(x, dep(0), "900") })
		<-s.Refresh(x.id, true)
		s.install(t.Context(), old)
		equal(t, "allocation", pairOf(t, s, x.id, dep(0)).Allocation, fresh)
	})
}

func TestRefreshAlwaysEnds(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := mustNew(t, w.options())
		<-s.Refresh(x.id, true)
		stop := run(t, s.Run)
		<-s.Refresh(graph.IndexerID{1}, true)
		w.setHook("a", hang)
		begun := s.Refresh(x.id, false)
		pass(0)
		waiting := s.Refresh(x.id, false)
		stop()
		equal(t, "time", took(begun)+took(waiting)+took(s.Refresh(x.id, true)), 0)
	})
}
