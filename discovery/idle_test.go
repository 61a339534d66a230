package discovery

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/graph"
)

// idleNetwork has indexer "a" on deployments 0 to 3, of which 1 and 2 are versions of one subgraph,
// and "b" on 3. The service takes it for a network of so many pairs.
func idleNetwork(t *testing.T, w *world, pairs int) (s *Service, use func(...graph.DeploymentID)) {
	w.publish(1, dep(1), dep(2))
	w.addIndexer("a", deps(4)...)
	w.addIndexer("b", dep(3))
	var used atomic.Pointer[[]graph.DeploymentID]
	use = func(ids ...graph.DeploymentID) { used.Store(&ids) }
	use()
	opts := w.options()
	opts.InUse = func(yield func(graph.DeploymentID) bool) { slices.Values(*used.Load())(yield) }
	s = start(t, opts)
	w.edit(func() { w.hooks["trusted-a"], w.hooks["trusted-b"] = refuse, refuse }) // a read would count the pairs again
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pairs = pairs
	return s, use
}

// longestGap is between the questions to an indexer about a deployment's status, from a time until now.
func longestGap(w *world, host string, id graph.DeploymentID, from time.Time) (gap time.Duration) {
	for _, c := range w.seen(host, id.String()) {
		if c.path == "/status" && c.at.After(from) {
			gap, from = max(gap, c.at.Sub(from)), c.at
		}
	}
	return max(gap, time.Since(from))
}

func TestALargeNetworksIdlePairsAreProbedInTurn(t *testing.T) {
	for pairs, turns := range map[int]int{12_500: 1, 24_000: 3, 125_000: 9, 1_250_000: 9} {
		t.Run(fmt.Sprint(pairs), func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				_, use := idleNetwork(t, w, pairs)
				wantTurns := func(host string, n int, from time.Time, turns int) {
					t.Helper()
					if gap, want := longestGap(w, host, dep(n), from), time.Duration(turns)*defaultInterval; gap > want || gap < want*8/10 {
						t.Errorf("%s was not asked about deployment %d for %v, want about %v", host, n, gap, want)
					}
				}
				from := time.Now()
				pass(10 * time.Minute)
				wantTurns("a", 1, from, turns)

				use(dep(1))
				from = time.Now()
				pass(10 * time.Minute)
				wantTurns("a", 1, from, 1)
				wantTurns("a", 2, from, 1) // the newer version, which queries may move to
				wantTurns("a", 0, from, turns)
				wantTurns("b", 3, from, turns)
			})
		})
	}
}

func TestARestingPairKeepsItsStatusAndPriceUntilARefresh(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		s, use := idleNetwork(t, w, 125_000)
		a := w.indexers["a"]
		use(dep(1))
		w.edit(func() { a.model = "default => 1;" })
		for pairOf(t, s, a.id, dep(0)).Cost == nil {
			pass(time.Second)
		}
		w.edit(func() { a.latest, a.model = 2000, "default => 2;" })
		pass(2 * defaultInterval)
		check := func(n int, latest uint64, model string) {
			t.Helper()
			x := wantPair(t, s, a.id, dep(n), usable)
			equal(t, "latest block", x.LatestBlock, latest)
			equal(t, "model", x.Cost.Model, model)
		}
		check(1, 2000, "default => 2;")
		check(0, 1000, "default => 1;")
		<-s.Refresh(a.id, false)
		check(0, 2000, "default => 2;")
	})
}

// graph-node refuses a whole request for one bad row, so the pairs in use cannot speak for the indexer.
func TestAFailureOfThePairsInUseIsCheckedOnAll(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		s, use := idleNetwork(t, w, 125_000)
		use(dep(0))
		w.setHook("a", when("indexingStatuses", when(dep(0).String(), always(200, `{"errors":[{"message":"bad row"}]}`))))
		for range 300 {
			pass(time.Second)
			wantPair(t, s, w.indexers["a"].id, dep(3), usable)
		}
	})
}

func TestOnlyTheNetworksPairsCountTowardsItsSize(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.addIndexer("a", deps(3)...)
		s := start(t, w.options())
		s.SetPartners([]Partner{{Name: "p", URL: mustURL("http://p/"), Deployments: []Holding{{ID: dep(0)}}}})
		s.mu.Lock()
		defer s.mu.Unlock()
		equal(t, "pairs", s.pairs, 3)
	})
}
