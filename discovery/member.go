package discovery

import (
	"context"
	"net/url"
	"sync"
	"time"
)

// member is an indexer that is being probed. Service.mu guards it.
type member struct {
	bell *doorbell
	stop context.CancelFunc

	offer    *offer
	reread   bool // offer is from a read of this indexer alone
	retired  bool
	spread   bool // its probes have left the others' step
	routines int  // probes that came due, whether or not they asked anything
	standing

	// What an own indexer's status API last listed, and why it has failed since.
	listed      []Holding
	listFailure string
}

// admit starts probing an indexer. The caller holds mu.
func (s *Service) admit(ctx context.Context, o *offer) *member {
	m := &member{offer: o, bell: newDoorbell()}
	ctx, m.stop = context.WithCancel(ctx)
	s.workers.Go(func() { s.follow(ctx, m) })
	return m
}

func (m *member) setOffer(o *offer) {
	switch moved := !sameURL(m.offer.url, o.url); {
	case o.own && (moved || o.token != m.offer.token || !sameURL(m.offer.statusURL, o.statusURL)):
		m.bell.ring() // the operator vouches for it, so it serves meanwhile
	case moved:
		m.standing = standing{}
	}
	if o.statusURL == nil {
		m.listed, m.listFailure = nil, ""
	}
	m.offer, m.reread = o, false
}

func sameURL(a, b *url.URL) bool {
	return a == b || a != nil && b != nil && a.String() == b.String()
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// follow probes one indexer until ctx ends.
func (s *Service) follow(ctx context.Context, m *member) {
	defer m.bell.disconnect()
	for routine := false; ctx.Err() == nil; {
		timer := time.NewTimer(s.visit(ctx, m, routine))
		select {
		case <-timer.C:
			routine = true
		case <-m.bell.wake:
			routine = false
		case <-ctx.Done():
		}
		timer.Stop()
	}
}

// visit probes an indexer, serves its pending refresh, and returns the time
// until its next routine probe.
func (s *Service) visit(ctx context.Context, m *member, routine bool) time.Duration {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request := m.bell.answer(routine, cancel)
	defer request.finish()

	// The probe does not wait for the trusted indexers, which may hang.
	var reread sync.WaitGroup
	var unaskedPairs bool
	if request != nil && request.topology {
		reread.Go(func() { unaskedPairs = s.rereadOffer(ctx, m) })
	}
	s.relist(ctx, m)
	s.probe(ctx, m, routine && request == nil)
	if reread.Wait(); unaskedPairs {
		s.probe(ctx, m, false)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	pause := m.pause(s.opts.Interval, now)
	if s.turns() > 1 {
		// Most visits then ask nothing, and would cost less than waking the process for each.
		pause = now.Add(pause).Truncate(s.opts.Interval / 30).Sub(now)
	}
	return pause
}

// pause returns the time until the next routine probe. After a failure it is
// short, to get over a blip, and doubles up to a limit that readmits a recovered
// indexer within a minute at the default interval. One that has been gone for
// long is asked rarely.
func (m *member) pause(interval time.Duration, now time.Time) time.Duration {
	switch {
	case m.failures == 0 && !m.spread:
		// All indexers are first probed at once. Each then moves, by its address, to
		// its own part of the interval, so that probes never come as a burst again.
		m.spread = true
		return interval - interval*9/10*time.Duration(m.offer.id[19])/256
	case m.failures == 0:
		// Up to a tenth less, so that probes that an outage has lined up drift apart.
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
