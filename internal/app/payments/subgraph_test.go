package payments

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestNetworkSubgraphPagesFailsOverAndKnowsClosedAllocations(t *testing.T) {
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true, Topology: devnet.Topology{Subgraphs: 300, Deployments: 300, Pairs: pageSize + 50, Indexers: 10}})
	text, _ := json.Marshal(network.Config())
	cfg, _, err := config.Parse(text, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	subgraph, indexer, trusted := newNetworkSubgraph(cfg.Network), network.Indexers()[0], network.TrustedIndexers()
	closed := indexer.Allocation(network.Deployment())
	indexer.Reallocate()
	trusted[0].SetDown(true)

	active, err := subgraph.ActiveIndexers(t.Context())
	if want := len(network.Indexers()) + 10; err != nil || len(active) != want || trusted[1].Queries() != 2 {
		t.Errorf("got %d indexers from %d pages, %v; want %d from 2", len(active), trusted[1].Queries(), err, want)
	}
	found, err := subgraph.Allocations(t.Context(), []graph.AllocationID{closed, {1}})
	if err != nil || len(found) != 1 || found[0].ID != closed || found[0].Indexer != indexer.ID() || found[0].Open {
		t.Errorf("got %v, %v", found, err)
	}
	trusted[1].SetDown(true)
	if _, err := subgraph.ActiveIndexers(t.Context()); err == nil || !strings.Contains(err.Error(), "trusted indexer 1") {
		t.Errorf("with both down: %v", err)
	}
}

func TestAStalledTrustedIndexerIsPassedOver(t *testing.T) {
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	text, _ := json.Marshal(network.Config())
	cfg, _, err := config.Parse(text, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	subgraph, indexer, trusted := newNetworkSubgraph(cfg.Network), network.Indexers()[0], network.TrustedIndexers()
	age := subgraph.current.input("network", 0).Age
	trusted[0].SetLag(2 * time.Hour)
	indexer.Reallocate()
	network.Mine(1)
	newest := []graph.AllocationID{indexer.Allocation(network.Deployment())}
	if found, err := subgraph.Allocations(t.Context(), newest); err != nil || len(found) != 1 || !found[0].Open || age() > cfg.Network.MaxLag {
		t.Errorf("got %v, %v, %v old", found, err, age())
	}
	trusted[1].SetLag(time.Hour)
	if active, err := subgraph.ActiveIndexers(t.Context()); err != nil || len(active) == 0 || age().Round(time.Hour) != time.Hour {
		t.Errorf("with both stalled: %v, %v, %v old", active, err, age())
	}
}

func FuzzPage(f *testing.F) {
	f.Add(`{"graphQLResponse":"{\"data\":{\"allocations\":[]}}"}`)
	f.Add(`{"data":{"allocations":[{"id":"0x0000000000000000000000000000000000000001","indexer":null}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		page, _ := decodePage([]byte(body))
		for _, row := range page.rows {
			if row.Indexer.ID == (graph.IndexerID{}) {
				t.Error("an allocation without an indexer would send money to the zero address")
			}
		}
	})
}
