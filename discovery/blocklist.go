package discovery

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"graphgateway/discovery/internal/hosts"
	"graphgateway/graph"
)

const unansweredPOI = "PoI not answered"

// blocklist holds the rules on indexers and proofs.
type blocklist struct {
	fixed []graph.BlockRule
	keyed map[string]graph.BlockRule
	// byDeployment holds both kinds. Rules for all deployments are under the zero id.
	byDeployment map[graph.DeploymentID][]graph.BlockRule
}

func newBlocklist(fixed []graph.BlockRule) blocklist {
	b := blocklist{slices.Clone(fixed), map[string]graph.BlockRule{}, map[graph.DeploymentID][]graph.BlockRule{}}
	b.replace(nil, fixed)
	return b
}

// replace changes byDeployment alone.
func (b blocklist) replace(removed, added []graph.BlockRule) {
	for _, old := range removed {
		rules := b.byDeployment[old.Deployment]
		i := slices.Index(rules, old)
		if b.byDeployment[old.Deployment] = slices.Delete(rules, i, i+1); len(rules) == 1 {
			delete(b.byDeployment, old.Deployment)
		}
	}
	for _, rule := range added {
		b.byDeployment[rule.Deployment] = append(b.byDeployment[rule.Deployment], rule)
	}
}

// verdict returns why the rules keep a deployment from an indexer, or "".
func (b blocklist) verdict(deployment graph.DeploymentID, m *member) string {
	names := func(rule graph.BlockRule) bool { return rule.Indexer != nil && *rule.Indexer == m.offer.id }
	rules := b.byDeployment[deployment]
	if slices.ContainsFunc(rules, names) || slices.ContainsFunc(b.byDeployment[graph.DeploymentID{}], names) {
		return "missing data" // the reference gateway's words
	}
	verdict := ""
	for _, rule := range rules {
		if rule.PublicPOI == nil || m.offer.unpaid() {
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
	var removed, added []graph.BlockRule
	if old, ok := s.blocklist.keyed[key]; ok {
		delete(s.blocklist.keyed, key)
		removed = append(removed, old)
	}
	if rule != nil {
		s.blocklist.keyed[key] = *rule
		added = append(added, *rule)
	}
	s.replaceRules(removed, added)
}

// SetBlocklist replaces Options.Blocklist, as SetBlockRule would each rule.
func (s *Service) SetBlocklist(rules []graph.BlockRule) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replaceRules(s.blocklist.fixed, rules)
	s.blocklist.fixed = slices.Clone(rules)
}

// SetBlockedNetworks replaces Options.BlockedNetworks. If they differ, each indexer
// is probed at once, and keeps its verdict until its host has been looked up.
func (s *Service) SetBlockedNetworks(networks []netip.Prefix) {
	next := hosts.NewBlocklist(networks)
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(s.hosts, next) {
		return
	}
	s.hosts = next
	for _, m := range s.members {
		m.bell.ring()
	}
}

// replaceRules publishes the pairs that the change touches. The caller holds mu.
func (s *Service) replaceRules(removed, added []graph.BlockRule) {
	s.blocklist.replace(removed, added)
	d, now := newDraft(s.current), time.Now()
	for i, rule := range slices.Concat(removed, added) {
		for deployment, old := range s.current.subjectTo(rule) {
			m, x := s.members[old.Indexer.ID], *old
			s.judge(&x, old, deployment.ID, m, now)
			d.setIndexing(deployment.ID, &x)
			if i >= len(removed) && rule.PublicPOI != nil && !m.offer.unpaid() {
				if _, known := m.pois[poiKey{deployment.ID, rule.Block}]; !known {
					m.bell.ring()
				}
			}
		}
	}
	s.publish(d.next)
}

// subjectTo lists the pairs on which a rule may bear.
func (s *Snapshot) subjectTo(rule graph.BlockRule) iter.Seq2[*Deployment, *Indexing] {
	if rule.Everywhere() {
		return s.Indexings(*rule.Indexer)
	}
	return func(yield func(*Deployment, *Indexing) bool) {
		if d := s.Offered(rule.Deployment); d != nil {
			for _, x := range d.Indexings {
				if !yield(d, x) {
					return
				}
			}
		}
	}
}

// Blocklist returns the configured rules, then those of SetBlockRule by key. Each
// names a deployment, as indexers' tools expect: a rule for all is given once for
// each that its indexer is allocated to, so an own indexer's stay private.
func (s *Service) Blocklist() []graph.BlockRule {
	s.mu.Lock()
	snapshot, rules := s.current, slices.Clone(s.blocklist.fixed)
	for _, key := range slices.Sorted(maps.Keys(s.blocklist.keyed)) {
		rules = append(rules, s.blocklist.keyed[key])
	}
	s.mu.Unlock()
	listed, expanded := make([]graph.BlockRule, 0, len(rules)), map[graph.IndexerID]bool{}
	for _, rule := range rules {
		if !rule.Everywhere() {
			listed = append(listed, rule)
		} else if indexer := snapshot.Indexer(*rule.Indexer); indexer != nil && !indexer.Unpaid() && !expanded[indexer.ID] {
			expanded[indexer.ID] = true
			for _, p := range indexer.offer.pairs {
				listed = append(listed, graph.BlockRule{Deployment: p.deployment, Indexer: rule.Indexer})
			}
		}
	}
	return listed
}
