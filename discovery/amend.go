package discovery

import (
	"slices"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// offersAfter returns the offers of the network's indexers that have an allocation after u.
func offersAfter(current *Snapshot, u *topology.Update) (offers []*offer) {
	if u.Whole {
		for _, r := range u.Indexers {
			offers = append(offers, newOffer(&u.Topology, r))
		}
		return offers
	}
	closed := map[graph.AllocationID]bool{}
	for _, id := range u.Closed {
		closed[id] = true
	}
	changed := map[graph.IndexerID]bool{}
	for _, r := range u.Indexers {
		changed[r.ID] = true
		old := &offer{}
		if indexer := current.Indexer(r.ID); indexer != nil {
			old = indexer.offer
		}
		if o := old.amended(r, u, closed); len(o.allocations) > 0 {
			offers = append(offers, o)
		}
	}
	for _, indexer := range current.indexers {
		if !indexer.Unpaid() && !changed[indexer.ID] {
			offers = append(offers, indexer.offer)
		}
	}
	return offers
}

// amended returns the offer with r's URL, stake and allocations, and without the closed ones.
func (o *offer) amended(r topology.Registration, u *topology.Update, closed map[graph.AllocationID]bool) *offer {
	t := &topology.Topology{Block: u.Block}
	taken := map[graph.AllocationID]bool{}
	changed := r.Allocations
	r.Allocations = nil
	take := func(a topology.Allocation, deployment func(uint32) graph.DeploymentID) {
		if taken[a.ID] || closed[a.ID] {
			return
		}
		if taken[a.ID] = true; a.Deployment != topology.NoDeployment {
			t.Deployments = append(t.Deployments, topology.Manifest{ID: deployment(a.Deployment)})
			a.Deployment = uint32(len(t.Deployments) - 1)
		}
		r.Allocations = append(r.Allocations, a)
	}
	for _, a := range changed {
		take(a, func(i uint32) graph.DeploymentID { return u.Deployments[i].ID })
	}
	for _, a := range o.allocations {
		take(a, func(i uint32) graph.DeploymentID { return o.pairs[i].deployment })
	}
	// In a whole read's order, so that allocations of one size rank the same.
	slices.SortFunc(r.Allocations, func(a, b topology.Allocation) int { return slices.Compare(a.ID[:], b.ID[:]) })
	return newOffer(t, r)
}
