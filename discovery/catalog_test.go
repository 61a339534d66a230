package discovery

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// largeTopology has ids that are random, and ids that were made to share a prefix.
func largeTopology() *topology.Topology {
	random := rand.NewChaCha8([32]byte{1})
	newID := func(i int) (id [32]byte) {
		_, _ = random.Read(id[i%3*8:])
		return id
	}
	t := &topology.Topology{Block: graph.Block{Number: 7, Time: time.Unix(1, 0).UTC()}}
	for i := range 1500 { // more than one value of the saved form holds
		t.Deployments = append(t.Deployments, topology.Manifest{ID: newID(i), Network: "mainnet", StartBlock: uint64(i)})
		if i > 0 {
			t.Subgraphs = append(t.Subgraphs, topology.Lineage{ID: newID(i), Versions: []uint32{uint32(i), uint32(i - 1)}})
		}
	}
	for i := range byte(3) {
		t.Indexers = append(t.Indexers, topology.Registration{
			ID: graph.IndexerID{i}, URL: "http://a/", Stake: "1", Allocations: []topology.Allocation{{Deployment: uint32(i)}},
		})
	}
	return t
}

func catalogOf(t *topology.Topology) *catalog {
	return new(catalog).merged(&topology.Update{Topology: *t}, nil, nil, nil)
}

func TestTheCatalogHoldsAllOfALargeTopology(t *testing.T) {
	read := largeTopology()
	snapshot := emptySnapshot(catalogOf(largeTopology()))
	publishers := map[graph.DeploymentID][]graph.SubgraphID{}
	for _, l := range read.Subgraphs {
		newer, older := read.Deployments[l.Versions[0]].ID, read.Deployments[l.Versions[1]].ID
		sameList(t, "versions", snapshot.Subgraph(l.ID).Versions, newer, older)
		publishers[newer], publishers[older] = append(publishers[newer], l.ID), append(publishers[older], l.ID)
		equal(t, "a subgraph's id as a deployment's", snapshot.Deployment(graph.DeploymentID(l.ID)), nil)
	}
	for _, m := range read.Deployments {
		d := snapshot.Deployment(m.ID)
		slices.SortFunc(publishers[m.ID], func(a, b graph.SubgraphID) int { return bytes.Compare(a[:], b[:]) })
		sameList(t, "subgraphs", d.Subgraphs, publishers[m.ID]...)
		equal(t, "start block", d.StartBlock, m.StartBlock)
	}
}
