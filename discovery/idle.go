package discovery

import (
	"sync"
	"time"

	"graphgateway/graph"
)

const (
	// pairsPerTurn spaces the probes of idle pairs. Under twice as many, as on the real
	// network, all are probed in every interval.
	pairsPerTurn = 8000
	// longestRest is less than the life of a claim about a chain's head, so that no
	// indexer is left as a chain's only witness.
	longestRest = 270 * time.Second
)

// inUse is a set of deployments, which never changes.
type inUse map[graph.DeploymentID]bool

// usage is Options.InUse as lately read.
type usage struct {
	mu     sync.Mutex
	readAt time.Time
	set    inUse
}

// inUse returns the deployments that are being queried, and those that a query may move to.
func (s *Service) inUse(snapshot *Snapshot) inUse {
	u := &s.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	if s.opts.InUse == nil || time.Since(u.readAt) < s.opts.Interval/10 {
		return u.set
	}
	u.readAt, u.set = time.Now(), inUse{}
	c, met := snapshot.catalog, map[uint32]bool{}
	for id := range s.opts.InUse {
		i, known := c.find(id)
		if !known {
			continue
		}
		u.set[id] = true
		for _, subgraph := range c.publishersOf(i) {
			if !met[subgraph] {
				met[subgraph] = true
				for _, version := range c.versionsOf(int(subgraph)) {
					u.set[c.deployments[version].id] = true
				}
			}
		}
	}
	for _, alias := range c.aliases {
		for _, id := range alias.Versions {
			u.set[id] = true
		}
	}
	return u.set
}

// turns is the number of routine probes in which an idle pair is asked about once. The caller holds mu.
func (s *Service) turns() int {
	if s.opts.InUse == nil {
		return 1
	}
	return max(min(s.pairs/pairsPerTurn, int(longestRest/s.opts.Interval)), 1)
}

// rests counts a routine probe, and reports whether it may leave out the idle pairs. Indexers
// take turns by their addresses. The caller holds mu.
func (s *Service) rests(m *member) bool {
	m.routines++
	return !m.offer.unpaid() && m.failures == 0 && (m.routines+int(m.offer.id[18]))%s.turns() != 0
}

// within returns the offer with only the pairs in use, for a probe.
func (o *offer) within(used inUse) *offer {
	part := *o
	part.pairs = nil
	for _, p := range o.pairs {
		if used[p.deployment] {
			part.pairs = append(part.pairs, p)
		}
	}
	return &part
}
