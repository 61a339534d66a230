package discovery

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
)

// standing is what probes of the indexer's present URL have shown.
type standing struct {
	software
	refusal     *graph.Exclusion
	hostChecked bool
	pois        map[poiKey]knownPOI

	rounds       int       // of probes
	probedAt     time.Time // of the last success
	failure      string
	failures     int // in a row
	failingSince time.Time
	offline      bool
}

// probe questions an indexer and publishes what it says.
func (s *Service) probe(ctx context.Context, m *member, routine bool) {
	p := s.prepare(m, routine)
	if p == nil {
		return
	}
	if p.resting || p.offer.partner {
		p.inUse = s.inUse(p.snapshot)
	}
	if p.resting {
		if p.offer = p.offer.within(p.inUse); len(p.offer.pairs)+len(p.poiKeys) == 0 {
			return
		}
	}
	started := time.Now()
	err := p.run(ctx)
	if ctx.Err() != nil {
		return
	}
	s.metrics.probes.observe(started, err)
	if err == nil {
		s.reportHeads(&p.report, p.snapshot)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if m.retired || !sameURL(m.offer.url, p.offer.url) {
		return
	}
	was := reasonOf(m.exclusion())
	m.record(p, err, time.Now())
	s.redraw(m, &p.report)
	s.logChange(m, was)
	p.answered()
}

// prepare returns nil if the indexer cannot be probed.
func (s *Service) prepare(m *member, routine bool) *probe {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.offer.url == nil {
		return nil
	}
	p := &probe{
		opts: &s.opts, snapshot: s.current, hosts: s.hosts, models: s.models, answered: func() {},
		peer:    peer.Peer{Client: s.opts.IndexerClient, URL: m.offer.url, Token: m.offer.token},
		round:   m.rounds,
		resting: routine && s.rests(m),
		poiKeys: s.blocklist.duePOIs(m, time.Now()),
		report:  report{offer: m.offer, software: m.software},
	}
	if m.offer.own {
		p.peer.Client = s.opts.TrustedClient
	}
	if m.rounds == 0 {
		p.answered = func() { signal(s.stirred) }
	}
	return p
}

func (s *Service) reportHeads(r *report, snapshot *Snapshot) {
	if s.opts.OnHead == nil {
		return
	}
	highest := map[string]progress{}
	for i, found := range r.progress {
		d := snapshot.Deployment(r.offer.pairs[i].deployment)
		if d == nil || found.status != reported {
			continue
		}
		same, other := !found.otherChain, found.otherChain
		if r.offer.unpaid() {
			same, other = s.opts.naming(&r.offer.holdings[i], d)
		}
		if chain := d.chainNamed(same, other); found.head > highest[chain].head {
			highest[chain] = found
		}
	}
	for _, chain := range slices.Sorted(maps.Keys(highest)) {
		s.opts.OnHead(r.offer.id, chain, highest[chain].head, highest[chain].at)
	}
}

// record updates the standing. An indexer that has answered before stays usable
// through an interval and a half of failed probes.
func (m *member) record(p *probe, err error, now time.Time) {
	m.rounds, m.software, m.hostChecked = m.rounds+1, p.software, m.hostChecked || p.hostChecked
	if p.vetted {
		m.refusal = p.refusal
	}
	for key, hash := range p.pois {
		if m.pois == nil {
			m.pois = map[poiKey]knownPOI{}
		}
		m.pois[key] = knownPOI{hash, now}
	}
	if err == nil && len(p.offer.pairs) == 0 && m.listFailure != "" {
		err = errors.New(m.listFailure) // nothing else has shown it to be there
	}
	if err == nil {
		m.probedAt, m.failure, m.failures, m.offline = now, "", 0, false
		return
	}
	if m.failures++; m.failures == 1 {
		m.failingSince = now
	}
	m.failure = p.peer.Describe(err)
	m.offline = m.probedAt.IsZero() || now.Sub(m.failingSince) >= p.opts.Interval*3/2
}

func (s *Service) logChange(m *member, was graph.Reason) {
	excluded := m.exclusion()
	if reasonOf(excluded) == was || excluded == nil && was == graph.ReasonInitializing {
		return
	}
	logger, level := s.opts.Logger.With("indexer", m.offer.id), slog.LevelInfo
	if m.offer.unpaid() {
		logger, level = logger.With("name", m.offer.name), slog.LevelWarn
	}
	if excluded == nil {
		logger.Info("indexer readmitted")
		return
	}
	logger.Log(context.Background(), level, "indexer excluded", "reason", excluded.Reason, "detail", cmp.Or(m.failure, excluded.Detail))
}
