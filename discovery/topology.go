package discovery

import (
	"bytes"
	"net/url"
	"slices"

	"graphgateway/graph"
)

// topology is the network subgraph's content at one block, before any setting
// applies. It is also the saved format: changing it needs a new savedHeader,
// except to add a field whose zero is safe, since gob skips what it does not know.
// Deployments are referred to by their position.
type topology struct {
	Block       graph.Block
	Deployments []manifest
	Subgraphs   []lineage
	Indexers    []registration
}

type manifest struct {
	ID         graph.DeploymentID
	Network    string
	StartBlock uint64
}

type lineage struct {
	ID       graph.SubgraphID
	Versions []uint32 // newest first
}

type registration struct {
	ID          graph.IndexerID
	URL, Stake  string
	Allocations []allocation
}

type allocation struct {
	ID         graph.AllocationID
	Deployment uint32
	Tokens     [2]uint64 // high, low
	Legacy     bool      // opened before Horizon
}

// compare puts first the allocation that receipts should name: the largest, but
// a legacy one only for want of another, since tap-agent drops its receipts.
func (a allocation) compare(b allocation) int {
	switch {
	case a.Legacy == b.Legacy:
		return slices.Compare(b.Tokens[:], a.Tokens[:])
	case a.Legacy:
		return 1
	default:
		return -1
	}
}

// noDeployment marks an allocation on a deployment without a usable manifest.
const noDeployment = ^uint32(0)

const maxURLBytes = 2048

func (t *topology) offers() []*offer {
	offers := make([]*offer, len(t.Indexers))
	for i, r := range t.Indexers {
		offers[i] = t.offer(r)
	}
	return offers
}

func (t *topology) offer(r registration) *offer {
	o := &offer{id: r.ID, block: t.Block.Number}
	o.stake, _ = graph.ParseWei(r.Stake) // an unreadable stake counts as none
	if u, err := url.Parse(r.URL); err == nil && isHTTP(u) {
		o.url = u
	}
	slices.SortStableFunc(r.Allocations, allocation.compare)
	o.allocations = make([]graph.AllocationID, len(r.Allocations))
	o.pairs = make([]pair, 0, len(r.Allocations))
	for i, a := range r.Allocations {
		o.allocations[i] = a.ID
		if a.Deployment != noDeployment {
			o.pairs = append(o.pairs, pair{t.Deployments[a.Deployment].ID, a.ID})
		}
	}
	o.pairs = firstOfEachDeployment(o.pairs)
	return o
}

func ownOffer(own OwnIndexer) *offer {
	o := &offer{id: own.ID(), url: own.URL, own: true, name: own.Name, token: own.Token}
	for _, id := range own.Deployments {
		o.pairs = append(o.pairs, pair{deployment: id})
	}
	o.pairs = firstOfEachDeployment(o.pairs)
	return o
}

func firstOfEachDeployment(pairs []pair) []pair {
	slices.SortStableFunc(pairs, func(a, b pair) int { return bytes.Compare(a.deployment[:], b.deployment[:]) })
	return slices.CompactFunc(pairs, func(a, b pair) bool { return a.deployment == b.deployment })
}
