package devnet

import (
	"time"

	"graphgateway/graph"
)

// The chain that AddMislabelled's subgraph really indexes.
const (
	OtherChainName = "fastnet"
	OtherChainLead = 30_000_000 // blocks, when it is added
	otherBlockTime = 250 * time.Millisecond
)

const syncingLag = 7 * 24 * time.Hour

// Subgraph returns the id of the token-and-swap subgraph.
func (n *Network) Subgraph() graph.SubgraphID { return n.subgraph.id }

// Deployment returns the subgraph's newest version that is not syncing.
func (n *Network) Deployment() graph.DeploymentID {
	n.registry.mu.RLock()
	defer n.registry.mu.RUnlock()
	newest := n.subgraph.versions[0]
	for _, version := range n.subgraph.versions {
		if version.syncLag.Load() == 0 {
			newest = version
		}
	}
	return newest.id
}

// PublishVersion is PublishVersionOn every indexer, a week behind.
func (n *Network) PublishVersion() graph.DeploymentID { return n.PublishVersionOn(syncingLag) }

// PublishVersionOn adds a version of the subgraph, which answers
// QueryOfNewVersion. The indexers (all, if none is given) allocate on it, and
// are lag further behind on it until FinishSync or SetLagOn.
func (n *Network) PublishVersionOn(lag time.Duration, indexers ...*Indexer) graph.DeploymentID {
	return n.registry.publish(n.orAll(indexers), func(block uint64) *deployment {
		d := n.registry.addDeployment(n.subgraph, block)
		d.syncLag.Store(int64(lag))
		return d
	}).id
}

// FinishSync ends the lag that each version was published with.
func (n *Network) FinishSync() {
	n.registry.mu.RLock()
	defer n.registry.mu.RUnlock()
	for _, version := range n.subgraph.versions {
		version.syncLag.Store(0)
	}
}

// AddUnpublished adds a synced deployment that is no subgraph's version, on
// which the indexers (all, if none is given) allocate.
func (n *Network) AddUnpublished(indexers ...*Indexer) graph.DeploymentID {
	return n.registry.publish(n.orAll(indexers), func(block uint64) *deployment { return n.registry.addDeployment(nil, block) }).id
}

// AddMislabelled adds a subgraph whose manifest in the network subgraph names
// the main chain. Its indexers (all, if none is given) index OtherChainName,
// which is far higher and has four blocks a second, and their status says so.
func (n *Network) AddMislabelled(indexers ...*Indexer) (graph.SubgraphID, graph.DeploymentID) {
	other := &chain{current: newTimeline(OtherChainName, time.Now(), n.Head().Number+OtherChainLead, otherBlockTime, 1)}
	d := n.registry.publish(n.orAll(indexers), func(block uint64) *deployment {
		d := n.registry.addDeployment(n.registry.addSubgraph(), block)
		d.chain = other
		return d
	})
	return d.subgraph.id, d.id
}

func (n *Network) orAll(indexers []*Indexer) []*Indexer {
	if len(indexers) == 0 {
		return n.indexers
	}
	return indexers
}
