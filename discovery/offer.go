package discovery

import (
	"bytes"
	"net/url"
	"slices"
	"sort"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

// offer is what the network subgraph, the config or an advertisement says about an indexer. It
// never changes.
type offer struct {
	id          graph.IndexerID
	url         *url.URL // nil if unusable
	stake       graph.Wei
	pairs       []pair                // sorted by deployment
	allocations []topology.Allocation // whose deployments are positions in pairs
	block       uint64                // of the network subgraph, when this was read

	own, partner bool
	name, token  string
	statusURL    *url.URL
	holdings     []Holding // for each of pairs, if it is unpaid
}

func (o *offer) unpaid() bool { return o.own || o.partner }

func (o *offer) find(id graph.DeploymentID) (int, bool) {
	return sort.Find(len(o.pairs), func(i int) int { return bytes.Compare(id[:], o.pairs[i].deployment[:]) })
}

type pair struct {
	deployment graph.DeploymentID
	allocation graph.AllocationID
}

// byPreference puts first the allocation that receipts should name: the largest, but
// a legacy one only for want of another, since tap-agent drops its receipts.
func byPreference(a, b topology.Allocation) int {
	switch {
	case a.Legacy == b.Legacy:
		return slices.Compare(b.Tokens[:], a.Tokens[:])
	case a.Legacy:
		return 1
	default:
		return -1
	}
}

func newOffer(t *topology.Topology, r topology.Registration) *offer {
	o := &offer{id: r.ID, block: t.Block.Number}
	o.stake, _ = graph.ParseWei(r.Stake) // an unreadable stake counts as none
	o.url, _ = httpurl.Parse(r.URL)      // nil if unusable
	slices.SortStableFunc(r.Allocations, byPreference)
	o.pairs = make([]pair, 0, len(r.Allocations))
	for _, a := range r.Allocations {
		if a.Deployment != topology.NoDeployment {
			o.pairs = append(o.pairs, pair{t.Deployments[a.Deployment].ID, a.ID})
		}
	}
	o.pairs, o.allocations = firstOfEachDeployment(o.pairs), slices.Clone(r.Allocations)
	for i := range o.allocations {
		if a := &o.allocations[i]; a.Deployment != topology.NoDeployment {
			position, _ := o.find(t.Deployments[a.Deployment].ID)
			a.Deployment = uint32(position)
		}
	}
	return o
}

// holding makes the holdings an unpaid indexer's pairs.
func (o *offer) holding(all []Holding) *offer {
	o.holdings = sortedHoldings(all)
	o.pairs = make([]pair, len(o.holdings))
	for i, h := range o.holdings {
		o.pairs[i].deployment = h.ID
	}
	return o
}

func firstOfEachDeployment(pairs []pair) []pair {
	slices.SortStableFunc(pairs, func(a, b pair) int { return bytes.Compare(a.deployment[:], b.deployment[:]) })
	return slices.CompactFunc(pairs, func(a, b pair) bool { return a.deployment == b.deployment })
}
