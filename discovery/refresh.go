package discovery

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
)

// An indexer can cause its own refreshes, by refusing receipts or by announcing.
const (
	refreshEvery = 5 * time.Second
	refreshBurst = 3
)

// refresh stands for all calls of Refresh since an indexer's last probe began.
type refresh struct {
	topology bool
	done     chan struct{}
	turn     *rate.Reservation
	timer    *time.Timer // nil if it did not have to wait
}

// Refresh has an indexer probed now; with topologyToo its allocations are read
// again as well. It never waits for the network. Calls are coalesced, and after
// three in a row an indexer gets one every 5 s. The channel closes once a
// refresh that began after the call is published or has failed, and at once for
// an unknown indexer.
func (s *Service) Refresh(indexer graph.IndexerID, topologyToo bool) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.members[indexer]
	if m == nil || m.retired {
		done := make(chan struct{})
		close(done)
		return done
	}
	if m.pending == nil {
		m.pending = &refresh{done: make(chan struct{}), turn: m.refreshes.Reserve()}
		if wait := m.pending.turn.Delay(); wait == 0 {
			m.prod()
		} else {
			m.pending.timer = time.AfterFunc(wait, func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				m.prod()
			})
		}
	}
	m.pending.topology = m.pending.topology || topologyToo && !m.offer.own
	return m.pending.done
}

// takeRefresh returns the pending refresh, or nil. One that is served before
// its turn, by a probe that was due anyway, gives the turn back.
func (m *member) takeRefresh() *refresh {
	request := m.pending
	m.pending = nil
	if request != nil && request.timer != nil && request.timer.Stop() {
		request.turn.Cancel()
	}
	return request
}

func (r *refresh) finish() {
	if r != nil {
		close(r.done)
	}
}

// rereadOffer publishes an indexer's present allocations, and reports whether
// any is on a deployment that it has not been asked about.
func (s *Service) rereadOffer(ctx context.Context, m *member) (unaskedPairs bool) {
	s.mu.Lock()
	old := m.offer
	s.mu.Unlock()
	started := time.Now()
	o, err := s.trusted.reread(ctx, old)
	if ctx.Err() != nil {
		return false
	}
	s.metrics.rereads.observe(started, err)
	if err != nil {
		s.opts.Logger.Warn("could not read an indexer's allocations", "indexer", old.id, "error", err)
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.retired || o.block < m.offer.block {
		return false
	}
	m.setOffer(o)
	m.reread = true
	return s.redraw(m, &report{})
}
