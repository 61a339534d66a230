package discovery

import (
	"cmp"
	"context"
	"time"

	"github.com/Masterminds/semver/v3"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// install applies a read of the network subgraph.
func (s *Service) install(ctx context.Context, u *topology.Update) {
	s.installing.Lock()
	defer s.installing.Unlock()
	if ctx.Err() == nil {
		s.running = ctx
	}
	s.apply(ctx, u)
}

// apply publishes an update beside the present unpaid indexers and aliases, and starts and
// stops probing to match. The snapshot is the only record of the rest. The caller holds installing.
func (s *Service) apply(ctx context.Context, u *topology.Update) {
	s.mu.Lock()
	current, unpaid := s.current, s.unpaidOffers()
	s.mu.Unlock()
	offers := append(offersAfter(current, u), unpaid...)
	c := current.catalog.merged(u, unpaid, s.aliases, s.opts.ChainAliases)

	s.mu.Lock()
	defer s.mu.Unlock()
	d := newDraft(s.current.movedTo(c))
	former, now := s.members, time.Now()
	s.members, s.pairs = make(map[graph.IndexerID]*member, len(offers)), 0
	for _, o := range offers {
		if !o.unpaid() {
			s.pairs += len(o.pairs)
		}
		m := former[o.id]
		delete(former, o.id)
		drawn := false
		switch {
		case m == nil:
			m = s.admit(ctx, o)
		case m.offer == o:
			drawn = !m.reread && !o.unpaid() // those depend on what the catalog knows
		case m.reread && m.offer.block > o.block: // read while this topology was being paged
			m.reread = false
		default:
			m.setOffer(o)
		}
		if s.members[o.id] = m; !drawn && s.draw(d, m, &report{}, now) {
			m.bell.ring()
		}
	}
	for id, m := range former {
		d.removeIndexer(id)
		m.retired = true
		m.stop()
	}
	s.publish(d.next)
}

// redraw publishes one indexer's state, at a cost in proportion to its pairs.
// The caller holds mu.
func (s *Service) redraw(m *member, r *report) (unaskedPairs bool) {
	d := newDraft(s.current)
	unaskedPairs = s.draw(d, m, r, time.Now())
	s.publish(d.next)
	return unaskedPairs
}

// draw writes an indexer and its pairs into d, and reports whether any pair
// waits for a first probe. The current snapshot is the only record of what
// earlier probes found, so r is laid over it. The caller holds mu.
func (s *Service) draw(d draft, m *member, r *report, now time.Time) (unaskedPairs bool) {
	indexer := m.indexer(s.current.Indexer(m.offer.id), now)
	d.withdraw(indexer.ID, m.offer)
	d.setIndexer(indexer)
	indexings := make([]Indexing, len(m.offer.pairs))
	for i, p := range m.offer.pairs {
		x, old := &indexings[i], s.current.indexing(p.deployment, indexer.ID)
		if old != nil {
			*x = *old
		}
		x.Indexer, x.Allocation = indexer, p.allocation
		r.layOver(x, p.deployment)
		if m.offer.unpaid() {
			m.offer.holdings[i].layOver(x, d.edit(p.deployment), &s.opts)
		}
		s.judge(x, old, p.deployment, m, now)
		d.setIndexing(p.deployment, x)
		unaskedPairs = unaskedPairs || reasonOf(x.Excluded) == graph.ReasonInitializing
	}
	return unaskedPairs
}

func (r *report) layOver(x *Indexing, deployment graph.DeploymentID) {
	if r.progress == nil {
		return
	}
	i, asked := r.offer.find(deployment)
	if !asked {
		return
	}
	if found := r.progress[i]; found.status != unasked {
		if found.errors && !found.advancesOn(x) {
			found.health = Failed
		}
		x.status, x.Health, x.ProbedAt = found.status, found.health, found.at
		x.EarliestBlock, x.LatestBlock, x.timestamp = found.earliest, found.latest, found.timestamp
		if found.status == reported {
			x.namesChain = !found.otherChain
			x.namesOtherChain = found.otherChain
		}
	}
	if !r.offer.partner { // of whom only a sample is asked
		x.status = max(x.status, unlisted)
	}
	if r.costs != nil {
		x.Cost = r.costs[i]
	}
}

// advancesOn tells non-fatal errors from a fatal one, which stops the block.
func (p *progress) advancesOn(last *Indexing) bool {
	if last.ProbedAt.IsZero() {
		return p.status == reported && p.at.Sub(time.Unix(int64(p.timestamp), 0)) < time.Minute
	}
	return p.latest > last.LatestBlock
}

// judge sets x's Excluded and Since. old is the pair as last published, or nil.
func (s *Service) judge(x, old *Indexing, deployment graph.DeploymentID, m *member, now time.Time) {
	var verdict graph.Exclusion
	blocked := s.blocklist.verdict(deployment, m)
	x.barred = blocked != "" || m.offer.url == nil || m.refusal != nil ||
		len(s.hosts) > 0 && !m.offer.own && !m.hostChecked
	switch {
	case blocked != "" && (blocked != unansweredPOI || x.Indexer.Excluded == nil):
		verdict = graph.Exclusion{Reason: graph.ReasonBlocked, Detail: blocked}
	case x.Indexer.Excluded != nil:
		verdict = *x.Indexer.Excluded
	case x.status == unasked && !m.offer.partner:
		verdict = graph.Exclusion{Reason: graph.ReasonInitializing, Detail: notProbedYet}
	case x.status == unlisted:
		verdict = graph.Exclusion{Reason: graph.ReasonNoStatus, Detail: "failed to get indexing progress"}
	}
	x.Excluded = s.share(verdict)
	if old == nil || old.Health != x.Health || reasonOf(old.Excluded) != verdict.Reason {
		x.Since = now
	}
}

const notProbedYet = "not probed yet"

// share gives equal exclusions one pointer. Their texts are all constants.
func (s *Service) share(e graph.Exclusion) *graph.Exclusion {
	if e.Reason != "" && s.exclusions[e] == nil {
		s.exclusions[e] = new(e)
	}
	return s.exclusions[e]
}

func reasonOf(e *graph.Exclusion) graph.Reason {
	if e == nil {
		return ""
	}
	return e.Reason
}

// indexer describes the member for a snapshot. old is its last description, or nil.
func (m *member) indexer(old *Indexer, now time.Time) *Indexer {
	o := m.offer
	indexer := &Indexer{
		ID: o.id, URL: o.url, Stake: o.stake, Own: o.own, Partner: o.partner, Name: o.name, StatusURL: o.statusURL, offer: o, bell: m.bell,
		Version: versionText(m.service), GraphNodeVersion: versionText(m.graphNode),
		Excluded: m.exclusion(), Since: now, ProbedAt: m.probedAt, ProbeError: cmp.Or(m.failure, m.listFailure),
	}
	if old != nil && reasonOf(old.Excluded) == reasonOf(indexer.Excluded) {
		indexer.Since = old.Since
	}
	return indexer
}

func (m *member) exclusion() *graph.Exclusion {
	switch {
	case m.offer.url == nil:
		return &graph.Exclusion{Reason: graph.ReasonInvalidURL, Detail: "invalid URL"}
	case m.refusal != nil:
		return m.refusal
	case m.offline:
		return &graph.Exclusion{Reason: graph.ReasonOffline, Detail: "indexer not available"}
	case m.probedAt.IsZero():
		return &graph.Exclusion{Reason: graph.ReasonInitializing, Detail: notProbedYet}
	default:
		return nil
	}
}

func versionText(version *semver.Version) string {
	if version == nil {
		return ""
	}
	return version.String()
}

// publish makes next the current snapshot. The caller holds mu.
func (s *Service) publish(next *Snapshot) {
	s.current = next
	if s.visible.Load() != nil {
		s.visible.Store(next)
	}
}
