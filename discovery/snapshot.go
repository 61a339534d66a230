package discovery

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"graphgateway/graph"
)

// Snapshot is the picture at one instant. Neither it nor anything it returns may
// be changed. Lookups return nil for what is unknown; lists are sorted by id.
type Snapshot struct {
	catalog  *catalog
	indexers []*Indexer
	// pages hold the deployments that have indexings, at their positions in the
	// catalog. Successive snapshots share the pages that did not change.
	pages []*page
}

const pageLen = 64

type page [pageLen]*Deployment

// Subgraph returns a published, active subgraph.
func (s *Snapshot) Subgraph(id graph.SubgraphID) *Subgraph {
	if i, ok := s.catalog.findSubgraph(id); ok {
		return s.subgraphAt(i)
	}
	return nil
}

func (s *Snapshot) subgraphAt(i int) *Subgraph {
	c := s.catalog
	places := c.versionsOf(i)
	newest := max(0, slices.IndexFunc(places, func(place uint32) bool { return s.offeredAt(int(place)) != nil }))
	versions := make([]graph.DeploymentID, 0, len(places))
	for _, place := range places {
		if entry := &c.deployments[place]; entry.chain == c.deployments[places[newest]].chain {
			versions = append(versions, entry.id)
		}
	}
	return &Subgraph{ID: c.subgraphs[i].id, Versions: versions}
}

// Alias returns the deployments of one of Options.Aliases.
func (s *Snapshot) Alias(name string) *Subgraph { return s.catalog.aliases[name] }

// Aliases lists the names of Options.Aliases, in no order.
func (s *Snapshot) Aliases() iter.Seq2[string, *Subgraph] { return maps.All(s.catalog.aliases) }

// Named returns an own indexer, or else a partner, by its name.
func (s *Snapshot) Named(name string) *Indexer {
	return cmp.Or(s.Indexer(OwnIndexer{Name: name}.ID()), s.Indexer(Partner{Name: name}.ID()))
}

// Deployment returns a deployment that is a subgraph's version or has an indexer.
func (s *Snapshot) Deployment(id graph.DeploymentID) *Deployment {
	if i, ok := s.catalog.find(id); ok {
		return s.deploymentAt(i)
	}
	return nil
}

// Offered returns a deployment only if it has indexings, and never allocates.
func (s *Snapshot) Offered(id graph.DeploymentID) *Deployment {
	if i, ok := s.catalog.find(id); ok {
		return s.offeredAt(i)
	}
	return nil
}

func (s *Snapshot) offeredAt(i int) *Deployment {
	if d := s.paged(i); d != nil && len(d.Indexings) > 0 {
		return d
	}
	return nil
}

func (s *Snapshot) deploymentAt(i int) *Deployment {
	if d := s.paged(i); d != nil {
		return d
	}
	return s.catalog.deployment(i)
}

// paged returns the deployment at a position, if it has had indexings.
func (s *Snapshot) paged(i int) *Deployment {
	if p := s.pages[i/pageLen]; p != nil {
		return p[i%pageLen]
	}
	return nil
}

// Indexer returns an indexer that has an active allocation, an own indexer or a partner.
func (s *Snapshot) Indexer(id graph.IndexerID) *Indexer {
	if i, ok := s.findIndexer(id); ok {
		return s.indexers[i]
	}
	return nil
}

func (s *Snapshot) findIndexer(id graph.IndexerID) (int, bool) {
	return slices.BinarySearchFunc(s.indexers, id, func(x *Indexer, id graph.IndexerID) int { return x.ID.Compare(id) })
}

// Subgraphs lists the published subgraphs.
func (s *Snapshot) Subgraphs() iter.Seq[*Subgraph] {
	return func(yield func(*Subgraph) bool) {
		for i := range s.catalog.subgraphs {
			if !yield(s.subgraphAt(i)) {
				return
			}
		}
	}
}

// Deployments lists the deployments.
func (s *Snapshot) Deployments() iter.Seq[*Deployment] {
	return func(yield func(*Deployment) bool) {
		for i := range s.catalog.deployments {
			if !yield(s.deploymentAt(i)) {
				return
			}
		}
	}
}

// AllOffered lists the deployments that have indexings, at a small part of the cost
// of listing all.
func (s *Snapshot) AllOffered() iter.Seq[*Deployment] {
	return func(yield func(*Deployment) bool) {
		for i := range s.catalog.deployments {
			if d := s.offeredAt(i); d != nil && !yield(d) {
				return
			}
		}
	}
}

// Indexers lists the indexers.
func (s *Snapshot) Indexers() iter.Seq[*Indexer] { return slices.Values(s.indexers) }

// Indexings lists one indexer's deployments, each with its copy.
func (s *Snapshot) Indexings(id graph.IndexerID) iter.Seq2[*Deployment, *Indexing] {
	return func(yield func(*Deployment, *Indexing) bool) {
		indexer := s.Indexer(id)
		if indexer == nil {
			return
		}
		for _, p := range indexer.offer.pairs {
			if d := s.Offered(p.deployment); d != nil {
				if x := d.Indexing(id); x != nil && !yield(d, x) {
					return
				}
			}
		}
	}
}

// NetworkBlock returns the network subgraph's block at which the topology was
// read. It is zero while there are only own indexers.
func (s *Snapshot) NetworkBlock() graph.Block { return s.catalog.block }

func (s *Snapshot) indexing(deployment graph.DeploymentID, indexer graph.IndexerID) *Indexing {
	if d := s.Offered(deployment); d != nil {
		return d.Indexing(indexer)
	}
	return nil
}

func emptySnapshot(c *catalog) *Snapshot {
	return &Snapshot{catalog: c, pages: make([]*page, len(c.deployments)/pageLen+1)}
}
