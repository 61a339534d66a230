package discovery_test

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

func check[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// follow runs discovery on a local network, which executes its queries against
// schemas and enforces the indexers' limits.
func follow(t *testing.T, network *devnet.Network, own ...discovery.OwnIndexer) *discovery.Service {
	client := &http.Client{Transport: &http.Transport{DialContext: network.Dial}}
	t.Cleanup(client.CloseIdleConnections)
	opts := discovery.Options{IndexerClient: client, TrustedClient: client, OwnIndexers: own}
	for _, trusted := range network.TrustedIndexers() {
		source := discovery.TrustedIndexer{URL: check(url.Parse(trusted.URL())), Token: trusted.Token()}
		if _, err := discovery.CheckTrusted(t.Context(), client, source, 0); err != nil {
			t.Fatal(err)
		}
		opts.TrustedIndexers = append(opts.TrustedIndexers, source)
	}
	service := check(discovery.New(opts))
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- service.Run(ctx) }()
	t.Cleanup(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	time.Sleep(5 * time.Second)
	if service.Snapshot() == nil {
		t.Fatal("there is no snapshot")
	}
	return service
}

func startNetwork(t *testing.T, size devnet.Topology) *devnet.Network {
	network := check(devnet.Start(devnet.Options{InMemory: true, Topology: size, Indexers: []devnet.IndexerSpec{
		{Name: "a", CostModel: "default => $P;", CostGlobals: `{"P":"0.00001"}`}, {Name: "b"},
	}}))
	t.Cleanup(network.Close)
	return network
}

func TestLocalNetworkIsReadWhole(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		network := startNetwork(t, devnet.Topology{Subgraphs: 510, Deployments: 600, Pairs: 520, Indexers: 2})
		for range 110 {
			network.PublishVersion()
		}
		a := network.Indexer("a")
		snapshot := follow(t, network,
			discovery.OwnIndexer{Name: "node", URL: check(url.Parse(a.GraphNodeURL())), Deployments: []graph.DeploymentID{network.Deployment()}},
			discovery.OwnIndexer{Name: "service", URL: check(url.Parse(a.URL())), Token: a.Token(), Deployments: []graph.DeploymentID{network.Deployment()}},
		).Snapshot()
		pairs := 0
		for deployment := range snapshot.Deployments() {
			for _, x := range deployment.Indexings {
				if pairs++; x.Excluded != nil || x.LatestBlock == 0 {
					t.Fatalf("%v on %v: %v %s", x.Indexer.URL, deployment.ID, x.Excluded, x.Indexer.ProbeError)
				}
			}
		}
		subgraphs, versions := len(slices.Collect(snapshot.Subgraphs())), len(snapshot.Subgraph(network.Subgraph()).Versions)
		if subgraphs != 511 || versions != 111 || pairs != 520+2*111+2 {
			t.Errorf("%d subgraphs, %d versions, %d pairs", subgraphs, versions, pairs)
		}
		if cost := snapshot.Deployment(network.Deployment()).Indexing(a.ID()).Cost; cost == nil || cost.Globals != `{"P":"0.00001"}` {
			t.Errorf("cost model %+v", cost)
		}
	})
}

func TestLocalNetworkChanges(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		network := startNetwork(t, devnet.Topology{})
		service, id, a, b := follow(t, network), network.Deployment(), network.Indexer("a"), network.Indexer("b")
		pair := func(of *devnet.Indexer) *discovery.Indexing {
			return service.Snapshot().Deployment(id).Indexing(of.ID())
		}

		network.TrustedIndexers()[0].SetDown(true)
		a.Reallocate()
		a.SetFault(devnet.FaultPaused)
		<-service.Refresh(a.ID(), true)
		if x := pair(a); x.Allocation != a.Allocation(id) || x.Health != discovery.Paused {
			t.Errorf("after a reallocation: %+v", x)
		}

		b.SetFault(devnet.FaultWrongPOI)
		service.SetBlockRule("k", &graph.BlockRule{Deployment: id, PublicPOI: new(devnet.WrongPOI(id, 2000)), Block: 2000})
		time.Sleep(time.Second)
		if pair(a).Excluded != nil || pair(b).Excluded == nil || pair(b).Excluded.Detail != "bad PoI" {
			t.Errorf("under a proof rule: %v and %v", pair(a).Excluded, pair(b).Excluded)
		}

		unpublished := network.AddUnpublished()
		time.Sleep(30 * time.Second)
		if d := service.Snapshot().Deployment(unpublished); d == nil || len(d.Subgraphs) != 0 || len(d.Indexings) != 2 {
			t.Errorf("unpublished deployment: %+v", d)
		}
	})
}
