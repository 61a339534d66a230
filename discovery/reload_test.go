package discovery

import (
	"net/http"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

func TestARuleForAllDeployments(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b, opts := w.addIndexer("a", dep(0), dep(1)), w.addIndexer("b", dep(0)), w.options()
		own := OwnIndexer{Name: "node", URL: mustURL("http://node/"), Deployments: deps(1)}
		w.setHook("node", always(http.StatusOK, metaAnswer))
		opts.OwnIndexers, opts.Blocklist = []OwnIndexer{own}, []graph.BlockRule{{Indexer: new(own.ID())}}
		s := start(t, opts)
		barred := func() []bool {
			return []bool{pairOf(t, s, a.id, dep(0)).Barred(), pairOf(t, s, a.id, dep(1)).Barred(),
				pairOf(t, s, b.id, dep(0)).Barred(), pairOf(t, s, own.ID(), dep(0)).Barred()}
		}
		s.SetBlockRule("k", &graph.BlockRule{Indexer: &a.id})
		sameList(t, "barred", barred(), true, true, false, true)
		w.edit(func() { w.allocate(a, dep(2), "1") })
		pass(defaultInterval)
		equal(t, "a later allocation is barred", pairOf(t, s, a.id, dep(2)).Barred(), true)
		equal(t, "listed rules", len(s.Blocklist()), 3)

		s.SetBlocklist([]graph.BlockRule{{Deployment: dep(1), Indexer: &a.id}})
		sameList(t, "barred", barred(), true, true, false, false)
		s.SetBlockRule("k", nil)
		sameList(t, "barred", barred(), false, true, false, false)
	})
}

func TestBlockedNetworksChangeWithoutAGap(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b := w.addIndexer("192.0.2.1", dep(0)), w.addIndexer("198.51.100.1", dep(0))
		s := start(t, w.options())
		s.SetBlockedNetworks([]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")})
		wantPair(t, s, b.id, dep(0), usable)
		pass(time.Second)
		equal(t, "barred", pairOf(t, s, a.id, dep(0)).Barred(), true)
		equal(t, "the other is barred", pairOf(t, s, b.id, dep(0)).Barred(), false)
		s.SetBlockedNetworks(nil)
		pass(time.Second)
		wantPair(t, s, a.id, dep(0), usable)
	})
}

func TestSetOwnKeepsWhatIsKnown(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		s := start(t, w.options())
		w.setHook("trusted-a", refuse)
		w.setHook("trusted-b", refuse)
		w.setHook("old", always(http.StatusOK, metaAnswer))
		w.setHook("new", hang)
		own := OwnIndexer{Name: "node", URL: mustURL("http://old/"), Deployments: deps(2)}
		equal(t, "error", s.SetOwn([]OwnIndexer{own}, map[string][]graph.DeploymentID{"swaps": {dep(1)}}), nil)
		sameList(t, "alias", s.Snapshot().Alias("swaps").Versions, dep(1))
		pass(time.Second)

		own.URL, own.Token = mustURL("http://new/"), "free"
		equal(t, "error", s.SetOwn([]OwnIndexer{own}, nil), nil)
		pass(time.Second)
		equal(t, "URL", wantPair(t, s, own.ID(), dep(1), usable).Indexer.URL, own.URL)
		equal(t, "authorization", w.seen("new", "")[0].auth, "Bearer free")
		equal(t, "refused", s.SetOwn([]OwnIndexer{own, own}, nil) != nil, true)

		equal(t, "error", s.SetOwn(nil, nil), nil)
		equal(t, "its deployment", s.Snapshot().Deployment(dep(1)), nil)
		wantPair(t, s, x.id, dep(0), usable)
		sameList(t, "versions", s.Snapshot().Subgraph(sub(0)).Versions, dep(0))
	})
}

func TestACatalogKeepsTheNetworkAsUnpaidIndexersComeAndGo(t *testing.T) {
	network := &topology.Update{Topology: topology.Topology{
		Deployments: []topology.Manifest{{ID: dep(0), Network: "a", StartBlock: 5}, {ID: dep(1), Network: "b"}, {ID: dep(2), Network: "a"}},
		Subgraphs:   []topology.Lineage{{ID: sub(0), Versions: []uint32{1, 2, 0}}, {ID: sub(1), Versions: []uint32{1, 0}}, {ID: sub(2)}},
	}}
	own := []*offer{(&offer{own: true}).holding([]Holding{{ID: dep(0)}, {ID: dep(4)}, {ID: dep(5), Chain: "b"}})}
	chainAliases := map[string]string{"a": "b", "b": "c"}
	alone, joined := new(catalog).merged(network, nil, nil, chainAliases), new(catalog).merged(network, own, nil, chainAliases)
	equal(t, "deployments", len(joined.deployments), 5)
	for name, c := range map[string][2]*catalog{
		"come": {alone.merged(&topology.Update{}, own, nil, chainAliases), joined},
		"stay": {joined.merged(&topology.Update{}, own, nil, chainAliases), joined},
		"go":   {joined.merged(&topology.Update{}, nil, nil, chainAliases), alone},
	} {
		if !reflect.DeepEqual(c[0], c[1]) {
			t.Errorf("as they %s:\ngot  %+v\nwant %+v", name, c[0], c[1])
		}
	}
}
