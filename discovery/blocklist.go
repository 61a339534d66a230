package discovery

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"graphgateway/graph"
)

const unansweredPOI = "PoI not answered"

// blocklist holds the rules on indexers and proofs.
type blocklist struct {
	fixed        []graph.BlockRule
	keyed        map[string]graph.BlockRule
	byDeployment map[graph.DeploymentID][]graph.BlockRule // both kinds
}

func newBlocklist(fixed []graph.BlockRule) blocklist {
	b := blocklist{slices.Clone(fixed), map[string]graph.BlockRule{}, map[graph.DeploymentID][]graph.BlockRule{}}
	for _, rule := range fixed {
		b.byDeployment[rule.Deployment] = append(b.byDeployment[rule.Deployment], rule)
	}
	return b
}

// set returns the deployments whose rules changed.
func (b blocklist) set(key string, rule *graph.BlockRule) (changed []graph.DeploymentID) {
	if old, ok := b.keyed[key]; ok {
		delete(b.keyed, key)
		rules := b.byDeployment[old.Deployment]
		i := slices.Index(rules, old)
		if b.byDeployment[old.Deployment] = slices.Delete(rules, i, i+1); len(rules) == 1 {
			delete(b.byDeployment, old.Deployment)
		}
		changed = append(changed, old.Deployment)
	}
	if rule != nil {
		b.keyed[key] = *rule
		b.byDeployment[rule.Deployment] = append(b.byDeployment[rule.Deployment], *rule)
		changed = append(changed, rule.Deployment)
	}
	return slices.Compact(changed)
}

// verdict returns why the rules keep a deployment from an indexer, or "".
func (b blocklist) verdict(deployment graph.DeploymentID, m *member) string {
	verdict := ""
	for _, rule := range b.byDeployment[deployment] {
		if rule.Indexer != nil && *rule.Indexer == m.offer.id {
			return "missing data" // the reference gateway's words
		}
		if rule.PublicPOI == nil || m.offer.own {
			continue
		}
		switch poi, known := m.pois[poiKey{deployment, rule.Block}]; {
		case !known:
			verdict = cmp.Or(verdict, unansweredPOI)
		case poi.hash == *rule.PublicPOI:
			verdict = "bad PoI"
		}
	}
	return verdict
}

// duePOIs returns the proofs to ask an indexer for, and forgets those of its
// proofs that no rule needs.
func (b blocklist) duePOIs(m *member, now time.Time) (due []poiKey) {
	needed := map[poiKey]bool{}
	for _, p := range m.offer.pairs {
		for _, rule := range b.byDeployment[p.deployment] {
			key := poiKey{p.deployment, rule.Block}
			if rule.PublicPOI != nil && !needed[key] {
				needed[key] = true
				if now.Sub(m.pois[key].at) >= poiLifetime {
					due = append(due, key)
				}
			}
		}
	}
	maps.DeleteFunc(m.pois, func(key poiKey, _ knownPOI) bool { return !needed[key] })
	return due
}

// SetBlockRule adds or replaces the rule under key, or removes it if rule is
// nil. The change is in the Snapshot when it returns. A new proof rule blocks
// each indexer of its deployment until it shows another proof, and has it asked
// at once.
func (s *Service) SetBlockRule(key string, rule *graph.BlockRule) {
	s.mu.Lock()
	defer s.mu.Unlock()
	d, now := newDraft(s.current), time.Now()
	for _, id := range s.blocklist.set(key, rule) {
		deployment := s.current.Deployment(id)
		if deployment == nil {
			continue
		}
		for _, old := range deployment.Indexings {
			m, x := s.members[old.Indexer.ID], *old
			s.judge(&x, old, id, m, now)
			d.setIndexing(id, &x)
			if rule != nil && rule.PublicPOI != nil && rule.Deployment == id && !m.offer.own {
				if _, known := m.pois[poiKey{id, rule.Block}]; !known {
					m.bell.ring()
				}
			}
		}
	}
	s.publish(d.next)
}

// Blocklist returns the configured rules, then those of SetBlockRule by key.
func (s *Service) Blocklist() []graph.BlockRule {
	s.mu.Lock()
	defer s.mu.Unlock()
	rules := append([]graph.BlockRule{}, s.blocklist.fixed...)
	for _, key := range slices.Sorted(maps.Keys(s.blocklist.keyed)) {
		rules = append(rules, s.blocklist.keyed[key])
	}
	return rules
}
