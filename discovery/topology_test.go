package discovery

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"graphgateway/discovery/internal/network"
	"graphgateway/graph"
)

func TestNoListIsCutOff(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		for i := 1; i < 2*network.PageSize; i++ {
			w.publish(i, dep(0))
		}
		versions := deps(2*network.VersionPageSize + 50)
		w.publish(5000, versions...)
		x := w.addIndexer("a")
		for i := range 2*network.PageSize + 1 {
			w.allocate(x, dep(0), fmt.Sprint(i))
		}
		largest := w.allocate(x, dep(0), "20000000000000000000") // over 64 bits
		s := start(t, w.options())

		equal(t, "subgraphs", len(slices.Collect(s.Snapshot().Subgraphs())), 2*network.PageSize+1)
		slices.Reverse(versions)
		sameList(t, "versions", s.Snapshot().Subgraph(sub(5000)).Versions, versions...)
		pair := wantPair(t, s, x.id, dep(0), usable)
		equal(t, "allocation", pair.Allocation, largest)
		for _, a := range w.allocations {
			address, _ := graph.ParseAddress(a.id)
			equal(t, "HasAllocation", pair.Indexer.HasAllocation(graph.AllocationID(address)), true)
		}
		equal(t, "HasAllocation of a stranger", pair.Indexer.HasAllocation(graph.AllocationID{1}), false)

		pages := w.seen("trusted-a", "")
		equal(t, "token", pages[0].auth, "Bearer token-a")
		equal(t, "pages pinned to a hash", len(w.seen("trusted-a", "{hash:")), len(pages)-1)
	})
}

func TestVersionsChainsAndUnpublishedDeployments(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.manifests[dep(1)] = object{"network": "goerli", "startBlock": "1"}
		w.manifests[dep(2)] = object{"network": "xdai", "startBlock": nil}
		w.manifests[dep(3)] = object{"network": "gnosis", "startBlock": "9"}
		w.manifests[dep(4)] = nil
		w.manifests[dep(5)] = object{"network": nil, "startBlock": "1"}
		w.manifests[dep(7)] = object{"network": "mainnet", "startBlock": "soon"}
		w.publish(1, dep(3), dep(1), dep(2), dep(3), dep(4), dep(5), dep(6))
		w.publish(2, dep(4), dep(7))
		w.subgraphs = append(w.subgraphs, fakeSubgraph{"0OIl", deps(1)})
		x := w.addIndexer("a", dep(1), dep(3), dep(4), dep(9))
		opts := w.options()
		opts.ChainAliases = map[string]string{"xdai": "gnosis"}
		snapshot := start(t, opts).Snapshot()

		sameList(t, "versions", snapshot.Subgraph(sub(1)).Versions, dep(3), dep(2))
		sameList(t, "invalid versions", snapshot.Subgraph(sub(2)).Versions)
		sameList(t, "unallocated versions", snapshot.Subgraph(sub(0)).Versions, dep(0))
		equal(t, "aliased chain", snapshot.Deployment(dep(2)).Chain, "gnosis")
		equal(t, "null start block", snapshot.Deployment(dep(2)).StartBlock, 0)
		equal(t, "start block", snapshot.Deployment(dep(3)).StartBlock, 9)
		sameList(t, "subgraphs of a version on another chain", snapshot.Deployment(dep(1)).Subgraphs, sub(1))
		sameList(t, "subgraphs of a repeated version", snapshot.Deployment(dep(3)).Subgraphs, sub(1))
		equal(t, "deployment without a manifest", snapshot.Deployment(dep(4)), nil)
		sameList(t, "subgraphs of an unpublished deployment", snapshot.Deployment(dep(9)).Subgraphs)
		equal(t, "its indexer", snapshot.Deployment(dep(9)).Indexing(x.id).Indexer, snapshot.Indexer(x.id))
		equal(t, "stake", snapshot.Indexer(x.id).Stake.String(), "100000000000000000000000")
		equal(t, "unknown subgraph", snapshot.Subgraph(sub(3)), nil)
		contains(t, w.logged(), "rows=2")
	})
}

func TestANullDoesNotInheritFromTheLastPage(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		for i := 1; i <= 2*network.PageSize; i++ {
			w.publish(i, dep(i))
			if i%2 == 0 {
				w.manifests[dep(i)] = nil
			}
		}
		equal(t, "deployments", len(slices.Collect(start(t, w.options()).Snapshot().Deployments())), network.PageSize+1)
	})
}

func TestUnusableURLs(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		for i, junk := range []any{nil, "", "indexer.example", "ftp://a/", "http://", "http://a b/", 7, "http://a/" + strings.Repeat("x", 3000)} {
			w.addIndexer(fmt.Sprint("junk", i), dep(0)).url = junk
		}
		s := start(t, w.options())
		for _, x := range w.indexers {
			equal(t, "URL", wantPair(t, s, x.id, dep(0), "Unavailable(no status: invalid URL)").Indexer.URL, nil)
		}
	})
}

func pageAt(number int, age time.Duration, subgraphs string) hook {
	return func(call) (*http.Response, error) {
		return reply(http.StatusOK, envelope(fmt.Sprintf(
			`{"data":{"_meta":{"block":{"number":%d,"hash":"%v","timestamp":%d}},"subgraphs":%s,"allocations":[]}}`,
			number, graph.Hash{1}, time.Now().Add(-age).Unix(), subgraphs))), nil
	}
}

func TestFailover(t *testing.T) {
	row := `{"id":"2","versions":[]}`
	for want, fault := range map[string]hook{
		"connection refused":      refuse,
		"deadline exceeded":       hang,
		"status 402 bad token …":  always(http.StatusPaymentRequired, "bad token token-a"),
		"not a GraphQL reply":     always(http.StatusOK, "<html>"),
		"names no block":          always(http.StatusOK, envelope(`{"message":"Failed to process query"}`)),
		"GraphQL error: overload": when("allocations(", always(http.StatusOK, envelope(`{"errors":[{"message":"overload"}]}`))),
		"has no subgraphs":        pageAt(500, 0, "[]"),
		"older than the last":     pageAt(5, 0, "["+row+"]"),
		"over the limit of 2m0s":  pageAt(500, 3*time.Minute, "["+row+"]"),
		"not from the pinned":     when("{hash:", pageAt(500, 0, "[]")),
		"paging does not advance": pageAt(500, 0, "["+strings.Repeat(row+",", network.PageSize-1)+row+"]"),
	} {
		t.Run(want, func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				x := w.addIndexer("a", dep(0))
				s := start(t, w.options())
				equal(t, "calls to the second", len(w.seen("trusted-b", "")), 0)
				w.setHook("trusted-a", fault)
				w.edit(func() { w.publish(1, dep(0)) })
				pass(defaultInterval + network.PageTimeout)
				equal(t, "subgraphs", len(s.Snapshot().Deployment(dep(0)).Subgraphs), 2)
				wantPair(t, s, x.id, dep(0), usable)
				contains(t, w.logged(), want)
				equal(t, "token in the log", strings.Contains(w.logged(), "token-a"), false)
			})
		})
	}
}

func TestOutageKeepsThePictureAndShowsInMetrics(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, registry, opts := w.addIndexer("a", dep(0)), prometheus.NewRegistry(), w.options()
		w.addIndexer("b", dep(0)).url = nil
		opts.Metrics = registry
		s := start(t, opts)
		w.setHook("trusted-a", refuse)
		w.setHook("trusted-b", refuse)
		w.edit(func() { x.latest = 2000 })
		pass(31 * time.Second)
		equal(t, "latest block", wantPair(t, s, x.id, dep(0), usable).LatestBlock, 2000)
		equal(t, "failures", testutil.ToFloat64(s.metrics.reads.failures), 1)

		families, err := registry.Gather()
		equal(t, "error", err, nil)
		gauges := map[string]float64{}
		for _, family := range families {
			gauges[strings.TrimPrefix(family.GetName(), "gw_discovery_")] = family.GetMetric()[0].GetGauge().GetValue()
		}
		for name, want := range map[string]float64{
			"snapshot_age_seconds": 31, "subgraphs": 1, "deployments": 1, "indexers": 2, "usable_indexers": 1, "pairs": 2, "usable_pairs": 1,
		} {
			equal(t, name, gauges[name], want)
		}
	})
}

func TestAFalseBlockNumberIsForgotten(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.setHook("trusted-a", pageAt(1e9, 0, `[{"id":"2"}]`))
		s := start(t, w.options())
		w.setHook("trusted-a", nil)
		pass(defaultMaxLag + defaultInterval)
		equal(t, "block", s.Snapshot().NetworkBlock().Number, 100)
	})
}

func TestIndexersComeMoveAndGo(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		leaver, mover := w.addIndexer("leaver", dep(0)), w.addIndexer("mover", dep(0))
		s := start(t, w.options())
		before := s.Snapshot()
		var newcomer *fakeIndexer
		w.edit(func() {
			w.closeAllocations(leaver)
			newcomer, mover.url = w.addIndexer("newcomer", dep(0)), "http://nowhere/"
		})
		pass(defaultInterval)
		wantPair(t, s, newcomer.id, dep(0), usable)
		wantPair(t, s, mover.id, dep(0), offline)
		equal(t, "leaver", s.Snapshot().Indexer(leaver.id), nil)
		equal(t, "indexings", len(s.Snapshot().Deployment(dep(0)).Indexings), 2)
		calls := len(w.seen("leaver", ""))
		pass(time.Minute)
		equal(t, "calls to the leaver", len(w.seen("leaver", "")), calls)
		equal(t, "the mover in an old snapshot", before.indexing(dep(0), mover.id).Excluded, nil)
	})
}

func TestCheckTrusted(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		check := func() string {
			trusted := TrustedIndexer{mustURL("http://u:pw-secret@trusted-a/api/0123456789abcdef-secret/network?key=secret"), "token-secret"}
			summary, err := CheckTrusted(t.Context(), &http.Client{Transport: w}, trusted, 0)
			if err != nil {
				equal(t, "a secret in "+err.Error(), strings.Contains(err.Error(), "secret"), false)
				return err.Error()
			}
			return summary
		}
		w.lag = 3 * time.Second
		equal(t, "summary", check(), "network subgraph at block 100, 3s old")
		w.lag = time.Hour
		contains(t, check(), "over the limit")
		w.setHook("trusted-a", refuse)
		equal(t, "error", check(), "connection refused")
		w.setHook("trusted-a", always(http.StatusPaymentRequired, "token-secret"))
		contains(t, check(), "free-query token")
		w.setHook("trusted-a", always(http.StatusNotFound, "no /api/0123456789abcdef-secret/network?key=secret"))
		contains(t, check(), "whole endpoint")
	})
}

func TestBadOptions(t *testing.T) {
	own := OwnIndexer{Name: "a", URL: mustURL("http://a/")}
	for want, opts := range map[string]Options{
		"needs a trusted indexer or an own": {},
		"trusted indexer 0 needs":           {TrustedIndexers: []TrustedIndexer{{}}},
		`own indexer "a" needs`:             {OwnIndexers: []OwnIndexer{{Name: "a", URL: mustURL("a:8000")}}},
		`two own indexers are named "a"`:    {OwnIndexers: []OwnIndexer{own, own}},
		"cannot be negative":                {OwnIndexers: []OwnIndexer{own}, Interval: -1},
	} {
		_, err := New(opts)
		contains(t, fmt.Sprint(err), want)
	}
}
