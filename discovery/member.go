package discovery

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
)

// member is an indexer that is being probed. Service.mu guards all but wake.
type member struct {
	offer  *offer
	reread bool // offer is from a read of this indexer alone
	standing

	wake      chan struct{}      // asks for a probe now
	interrupt context.CancelFunc // ends the routine probe under way, if any
	stop      context.CancelFunc
	retired   bool
	refreshes *rate.Limiter
	pending   *refresh // asked for and not begun
}

// standing is what probes of the indexer's present URL have shown.
type standing struct {
	software
	refusal *graph.Exclusion
	pois    map[poiKey]knownPOI

	tried        bool
	probedAt     time.Time // of the last success
	failure      string
	failures     int // in a row
	failingSince time.Time
	offline      bool
}

// admit starts probing an indexer. The caller holds mu.
func (s *Service) admit(ctx context.Context, o *offer) *member {
	m := &member{offer: o, wake: make(chan struct{}, 1), refreshes: rate.NewLimiter(rate.Every(refreshEvery), refreshBurst)}
	ctx, m.stop = context.WithCancel(ctx)
	s.workers.Go(func() { s.follow(ctx, m) })
	return m
}

func (m *member) retire() {
	m.retired = true
	m.stop()
	m.takeRefresh().finish()
}

func (m *member) setOffer(o *offer) {
	if !sameURL(m.offer, o) {
		m.standing = standing{}
	}
	m.offer, m.reread = o, false
}

func sameURL(a, b *offer) bool {
	return a.url == b.url || a.url != nil && b.url != nil && a.url.String() == b.url.String()
}

// prod has the indexer probed now. Only a routine probe makes way, so prodding
// cannot keep probes from ever finishing.
func (m *member) prod() {
	signal(m.wake)
	if m.interrupt != nil {
		m.interrupt()
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// follow probes one indexer until ctx ends.
func (s *Service) follow(ctx context.Context, m *member) {
	for routine := false; ctx.Err() == nil; {
		timer := time.NewTimer(s.visit(ctx, m, routine))
		select {
		case <-timer.C:
			routine = true
		case <-m.wake:
			routine = false
		case <-ctx.Done():
		}
		timer.Stop()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	m.retire()
}

// visit probes an indexer, serves its pending refresh, and returns the time
// until its next routine probe.
func (s *Service) visit(ctx context.Context, m *member, routine bool) time.Duration {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.mu.Lock()
	request := m.takeRefresh()
	select {
	case <-m.wake:
	default:
		if routine && request == nil {
			m.interrupt = cancel
		}
	}
	s.mu.Unlock()
	defer request.finish()

	// The probe does not wait for the trusted indexers, which may hang.
	var reread sync.WaitGroup
	var unaskedPairs bool
	if request != nil && request.topology {
		reread.Go(func() { unaskedPairs = s.rereadOffer(ctx, m) })
	}
	s.probe(ctx, m)
	if reread.Wait(); unaskedPairs {
		s.probe(ctx, m)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	m.interrupt = nil
	return m.pause(s.opts.Interval, time.Now())
}

// pause returns the time until the next routine probe. After a failure it is
// short, to get over a blip, and doubles up to a limit that readmits a recovered
// indexer within a minute at the default interval. One that has been gone for
// long is asked rarely.
func (m *member) pause(interval time.Duration, now time.Time) time.Duration {
	switch {
	case m.failures == 0:
		// Up to a tenth less, by address, so that probes drift apart.
		return interval - interval/10*time.Duration(m.offer.id[19])/256
	case now.Sub(m.failingSince) >= 120*interval:
		return 10 * interval
	default:
		return min(retryPause(interval, m.failures), interval*3/2)
	}
}

// retryPause starts at a sixteenth of the interval and doubles with each failure.
func retryPause(interval time.Duration, failures int) time.Duration {
	return interval << min(failures-1, 5) / 16
}

// probe questions an indexer and publishes what it says.
func (s *Service) probe(ctx context.Context, m *member) {
	p, snapshot := s.prepare(m)
	if p == nil {
		return
	}
	started := time.Now()
	err := p.run(ctx)
	if ctx.Err() != nil {
		return
	}
	s.metrics.probes.observe(started, err)
	if err == nil {
		s.reportHeads(&p.report, snapshot)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if m.retired || !sameURL(m.offer, p.offer) {
		return
	}
	was := reasonOf(m.exclusion())
	m.record(p, err, time.Now())
	s.redraw(m, &p.report)
	s.logChange(m, was)
	signal(s.stirred)
}

// prepare returns nil if the indexer cannot be probed.
func (s *Service) prepare(m *member) (*probe, *Snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.offer.url == nil {
		return nil, nil
	}
	p := &probe{
		opts: &s.opts, hosts: s.hosts, models: s.models, answered: func() {},
		peer:    peer{s.opts.IndexerClient, m.offer.url, m.offer.token},
		poiKeys: s.blocklist.duePOIs(m, time.Now()),
		report:  report{offer: m.offer, software: m.software},
	}
	if m.offer.own {
		p.peer.client = s.opts.TrustedClient
	}
	if !m.tried {
		p.answered = func() { signal(s.stirred) }
	}
	return p, s.current
}

func (s *Service) reportHeads(r *report, snapshot *Snapshot) {
	if s.opts.OnHead == nil {
		return
	}
	highest := map[string]progress{}
	for i, found := range r.progress {
		if d := snapshot.Deployment(r.offer.pairs[i].deployment); d != nil && found.head > highest[d.Chain].head {
			highest[d.Chain] = found
		}
	}
	for _, chain := range slices.Sorted(maps.Keys(highest)) {
		s.opts.OnHead(r.offer.id, chain, highest[chain].head, highest[chain].at)
	}
}

// record updates the standing. An indexer that has answered before stays usable
// through an interval and a half of failed probes.
func (m *member) record(p *probe, err error, now time.Time) {
	m.tried, m.software = true, p.software
	if p.vetted {
		m.refusal = p.refusal
	}
	for key, hash := range p.pois {
		if m.pois == nil {
			m.pois = map[poiKey]knownPOI{}
		}
		m.pois[key] = knownPOI{hash, now}
	}
	if err == nil {
		m.probedAt, m.failure, m.failures, m.offline = now, "", 0, false
		return
	}
	if m.failures++; m.failures == 1 {
		m.failingSince = now
	}
	m.failure = p.peer.describe(err)
	m.offline = m.probedAt.IsZero() || now.Sub(m.failingSince) >= p.opts.Interval*3/2
}

func (s *Service) logChange(m *member, was graph.Reason) {
	excluded := m.exclusion()
	if reasonOf(excluded) == was || excluded == nil && was == graph.ReasonInitializing {
		return
	}
	logger, level := s.opts.Logger.With("indexer", m.offer.id), slog.LevelInfo
	if m.offer.own {
		logger, level = logger.With("name", m.offer.name), slog.LevelWarn
	}
	if excluded == nil {
		logger.Info("indexer readmitted")
		return
	}
	logger.Log(context.Background(), level, "indexer excluded", "reason", excluded.Reason, "detail", cmp.Or(m.failure, excluded.Detail))
}
