package discovery

import (
	"slices"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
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
	s.own, s.aliases = indexers, aliases
	s.republish()
	return nil
}

// SetPartners replaces the partners, as SetOwn does the own indexers.
func (s *Service) SetPartners(partners []Partner) {
	offers := make([]*offer, len(partners))
	for i, partner := range partners {
		offers[i] = (&offer{id: partner.ID(), partner: true, name: partner.Name}).holding(slices.Clone(partner.Deployments))
		if httpurl.Valid(partner.URL) {
			offers[i].url = partner.URL
		}
	}
	s.installing.Lock()
	defer s.installing.Unlock()
	s.partners = offers
	s.republish()
}

// republish joins the present unpaid indexers and aliases to the network as last read.
// The caller holds installing.
func (s *Service) republish() {
	if s.running == nil {
		return
	}
	s.mu.Lock()
	unchanged := &topology.Update{Topology: topology.Topology{Block: s.current.catalog.block}}
	s.mu.Unlock()
	s.apply(s.running, unchanged)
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
