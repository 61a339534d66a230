package discovery

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
)

// An indexer can cause its own refreshes, by refusing receipts or by announcing.
const (
	refreshEvery = 5 * time.Second
	refreshBurst = 3
)

const rereadTimeout = 10 * time.Second

// refresh stands for all calls of Refresh since an indexer's last probe began.
type refresh struct {
	topology bool
	done     chan struct{}
	turn     *rate.Reservation
	timer    *time.Timer // nil if it did not have to wait
}

// Refresh has an indexer probed now; with topologyToo its allocations are read
// again as well. It never blocks. Calls are coalesced, and after three in a row
// an indexer gets one every 5 s. The channel closes once a refresh that began
// after the call is published or has failed, and at once for an indexer that is
// not in the Snapshot.
func (s *Service) Refresh(indexer graph.IndexerID, topologyToo bool) <-chan struct{} {
	if snapshot := s.Snapshot(); snapshot != nil {
		if known := snapshot.Indexer(indexer); known != nil {
			return known.bell.request(topologyToo && !known.Unpaid())
		}
	}
	return closedChannel()
}

func closedChannel() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

// doorbell calls on the goroutine that probes one indexer. It has its own lock,
// so that a query never waits for a topology to be installed.
type doorbell struct {
	wake    chan struct{}
	limiter *rate.Limiter

	mu           sync.Mutex
	interrupt    context.CancelFunc // ends the last visit, if it was routine
	pending      *refresh
	disconnected bool
}

func newDoorbell() *doorbell {
	return &doorbell{wake: make(chan struct{}, 1), limiter: rate.NewLimiter(rate.Every(refreshEvery), refreshBurst)}
}

// ring has the indexer probed now, whatever the rate limit.
func (b *doorbell) ring() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ringLocked()
}

// Only a routine probe makes way, so ringing cannot keep probes from finishing.
func (b *doorbell) ringLocked() {
	signal(b.wake)
	if b.interrupt != nil {
		b.interrupt()
	}
}

func (b *doorbell) request(topology bool) <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.disconnected {
		return closedChannel()
	}
	if b.pending == nil {
		b.pending = &refresh{done: make(chan struct{}), turn: b.limiter.Reserve()}
		if wait := b.pending.turn.Delay(); wait > 0 {
			b.pending.timer = time.AfterFunc(wait, b.ring)
		} else {
			b.ringLocked()
		}
	}
	b.pending.topology = b.pending.topology || topology
	return b.pending.done
}

// answer begins a visit, and returns the refresh that it is to serve, or nil.
func (b *doorbell) answer(routine bool, interrupt context.CancelFunc) *refresh {
	b.mu.Lock()
	defer b.mu.Unlock()
	request := b.take()
	b.interrupt = nil
	select {
	case <-b.wake:
	default:
		if routine && request == nil {
			b.interrupt = interrupt
		}
	}
	return request
}

// take gives the turn back if a probe that was due anyway came before it.
func (b *doorbell) take() *refresh {
	request := b.pending
	b.pending = nil
	if request != nil && request.timer != nil && request.timer.Stop() {
		request.turn.Cancel()
	}
	return request
}

func (b *doorbell) disconnect() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.disconnected = true
	b.take().finish()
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
	limited, cancel := context.WithTimeout(ctx, rereadTimeout)
	defer cancel()
	read, err := s.trusted.ReadIndexer(limited, old.id)
	if ctx.Err() != nil {
		return false
	}
	s.metrics.rereads.observe(started, err)
	if err != nil {
		s.opts.Logger.Warn("could not read an indexer's allocations", "indexer", old.id, "error", err)
		return false
	}
	o := &offer{id: old.id, url: old.url, stake: old.stake, block: read.Block.Number}
	for _, r := range read.Indexers {
		if r.ID == old.id {
			o = newOffer(read, r)
		}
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
