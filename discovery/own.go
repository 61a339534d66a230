package discovery

import (
	"slices"
	"strings"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// SetOwn replaces the own indexers and the aliases, in one Snapshot that is published
// when it returns. An indexer is known by its name: one whose URL, token or deployments
// change keeps what is known of it, and is probed at once. It asks nothing of the
// network. The caller must not change the arguments afterwards.
func (s *Service) SetOwn(indexers []OwnIndexer, aliases map[string][]graph.DeploymentID) error {
	if err := validateOwn(indexers); err != nil {
		return err
	}
	s.installing.Lock()
	defer s.installing.Unlock()
	if s.own, s.aliases = indexers, aliases; s.running == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var offers []*offer
	for _, indexer := range s.current.indexers {
		if !indexer.Own {
			offers = append(offers, indexer.offer)
		}
	}
	c, offers := s.withOwn(s.current.catalog.unpack(), offers, nil) // its chains have their final names
	s.publishAll(s.running, c, offers)
	return nil
}

// withOwn adds the own indexers and aliases to the network's. The caller holds installing.
func (s *Service) withOwn(t *topology.Topology, offers []*offer, chainAliases map[string]string) (*catalog, []*offer) {
	for _, own := range s.own {
		offers = append(offers, ownOffer(own))
	}
	return newCatalog(t, offers, &Options{OwnIndexers: s.own, Aliases: s.aliases, ChainAliases: chainAliases}), offers
}

// unpack returns the network's deployments and subgraphs. Keeping the topology
// that they came from would cost more memory than the catalog itself.
func (c *catalog) unpack() *topology.Topology {
	t := &topology.Topology{Block: c.block, Subgraphs: make([]topology.Lineage, len(c.subgraphs))}
	places := make([]uint32, len(c.deployments))
	for i, entry := range c.deployments {
		if chain := c.chains[entry.chain]; !strings.HasPrefix(chain, ownChainPrefix) || chain != ownChainPrefix+entry.id.String() {
			places[i] = uint32(len(t.Deployments))
			t.Deployments = append(t.Deployments, topology.Manifest{ID: entry.id, Network: chain, StartBlock: entry.startBlock})
		}
	}
	var start uint32
	for i, entry := range c.subgraphs {
		l := &t.Subgraphs[i]
		l.ID = entry.id
		for _, version := range c.versions[start:entry.versionsEnd] {
			l.Versions = append(l.Versions, places[version])
		}
		start = entry.versionsEnd
	}
	// Versions on other chains are known only by their publishers, and go last.
	start = 0
	for i, entry := range c.deployments {
		for _, publisher := range c.publishers[start:entry.publishersEnd] {
			if l := &t.Subgraphs[publisher]; !slices.Contains(l.Versions, places[i]) {
				l.Versions = append(l.Versions, places[i])
			}
		}
		start = entry.publishersEnd
	}
	return t
}
