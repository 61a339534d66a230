package discovery

import (
	"slices"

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
	s.republish()
	return nil
}

// SetPartners replaces the partners, as SetOwn does the own indexers.
func (s *Service) SetPartners(partners []Partner) {
	offers := make([]*offer, len(partners))
	for i, partner := range partners {
		offers[i] = (&offer{id: partner.ID(), partner: true, name: partner.Name}).holding(slices.Clone(partner.Deployments))
		if isHTTP(partner.URL) {
			offers[i].url = partner.URL
		}
	}
	s.installing.Lock()
	defer s.installing.Unlock()
	if s.partners = offers; s.running != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.republish()
	}
}

// republish joins the present unpaid indexers and aliases to the network as last read.
// The caller holds installing and mu.
func (s *Service) republish() {
	var offers []*offer
	for _, indexer := range s.current.indexers {
		if !indexer.Unpaid() {
			offers = append(offers, indexer.offer)
		}
	}
	offers = append(offers, s.unpaidOffers()...)
	s.publishAll(s.running, newCatalog(s.current.catalog.unpack(), offers, s.aliases, s.opts.ChainAliases), offers)
}

// unpaidOffers returns the own indexers' and the partners'. The caller holds installing and mu.
func (s *Service) unpaidOffers() (offers []*offer) {
	for _, own := range s.own {
		offers = append(offers, s.ownOffer(own))
	}
	return append(offers, s.partners...)
}

// ownOffer has what the indexer's status API lists, and what the config does. The caller holds mu.
func (s *Service) ownOffer(own OwnIndexer) *offer {
	var holdings []Holding
	if m := s.members[own.ID()]; m != nil && own.StatusURL != nil {
		holdings = slices.Clone(m.listed)
	}
	for _, id := range own.Deployments {
		holdings = append(holdings, Holding{ID: id})
	}
	return (&offer{id: own.ID(), url: own.URL, own: true, name: own.Name, token: own.Token, statusURL: own.StatusURL}).holding(holdings)
}

// unpack returns the network's deployments and subgraphs. Keeping the topology
// that they came from would cost more memory than the catalog itself.
func (c *catalog) unpack() *topology.Topology {
	t := &topology.Topology{Block: c.block, Subgraphs: make([]topology.Lineage, len(c.subgraphs))}
	places := make([]uint32, len(c.deployments))
	for i, entry := range c.deployments {
		if _, unpublished := slices.BinarySearch(c.unpublished, uint32(i)); !unpublished {
			places[i] = uint32(len(t.Deployments))
			t.Deployments = append(t.Deployments, topology.Manifest{ID: entry.id, Network: c.manifestNames[entry.chain], StartBlock: entry.startBlock})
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
