package discovery

import (
	"context"
	"slices"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// amend applies what has changed in the network subgraph. The snapshot is the only record
// of the rest.
func (s *Service) amend(ctx context.Context, u *topology.Update) {
	s.installing.Lock()
	defer s.installing.Unlock()
	s.mu.Lock()
	current, unpaid := s.current, s.unpaidOffers()
	if u.Empty() {
		defer s.mu.Unlock()
		c := *current.catalog
		c.block = u.Block
		s.publish(&Snapshot{&c, current.indexers, current.pages})
		return
	}
	s.mu.Unlock()

	t, offers := current.catalog.unpack(), append(amendedOffers(current, u), unpaid...)
	t.Amend(u)
	c := newCatalog(t, offers, s.aliases, s.opts.ChainAliases)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.publishAll(ctx, c, offers)
}

// amendedOffers returns the offers of the network's indexers that have an allocation after u.
func amendedOffers(current *Snapshot, u *topology.Update) (offers []*offer) {
	changed := map[graph.IndexerID]bool{}
	for _, r := range u.Indexers {
		changed[r.ID] = true
		old := &offer{}
		if indexer := current.Indexer(r.ID); indexer != nil {
			old = indexer.offer
		}
		if o := old.amended(r, u); len(o.allocations) > 0 {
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
func (o *offer) amended(r topology.Registration, u *topology.Update) *offer {
	t := &topology.Topology{Block: u.Block}
	taken := map[graph.AllocationID]bool{}
	for _, id := range u.Closed {
		taken[id] = true
	}
	changed := r.Allocations
	r.Allocations = nil
	take := func(a topology.Allocation, deployment func(uint32) graph.DeploymentID) {
		if taken[a.ID] {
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
