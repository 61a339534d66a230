package dispatch

import (
	"context"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/selection"
)

// largeBody is a reply that may not fit the socket's buffer, so that writing it
// waits for the client.
const largeBody = 256 << 10

// search is the state of one query. One goroutine owns it at a time: the
// client's until there is an outcome, then the aftermath's.
type search struct {
	*plan
	d      *Dispatcher
	limits *Limits
	query  Query // a copy, since the aftermath outlives the caller's use of it

	wording    *wording // of the next attempt
	unpinnable bool

	events   chan *attempt // one when an attempt ends, one more after its refresh
	timer    *time.Timer
	aborted  <-chan struct{} // nil once seen
	attempts []*attempt
	unended  int
	// refreshing counts the attempts that wait for discovery.
	refreshing int

	slack      time.Duration // added to each attempt's times, for our own delay
	width      int           // attempts to keep on time
	bar        bar           // for replacements while some are
	abandoned  int
	objections objections
	// Once replies have shown that nobody has the wanted block, requests for it are paced.
	pause       time.Duration
	pausedUntil time.Time

	fees     graph.Wei
	reserved auth.USD
	denied   *Error // by the key's spend cap

	winner *attempt
	held   *attempt // the freshest stale answer
	// shelved is an answer without data, and verbatim an own indexer's refusal of the query.
	shelved, verbatim *attempt
	err               *Error
	took              time.Duration

	aftermathBegun bool
	holders        atomic.Int32 // of the winner's buffer: the client and the aftermath
}

func (d *Dispatcher) newSearch(q *Query, p *plan) *search {
	d.searches.Add(1)
	s := &search{
		plan:     p,
		d:        d,
		limits:   d.limits.Load(),
		query:    *q,
		wording:  &p.unpinned,
		events:   make(chan *attempt, selection.MaxPicks),
		aborted:  d.aborted,
		attempts: make([]*attempt, 0, selection.MaxPicks),
	}
	s.holders.Store(2)
	s.allowForOwnDelay(0)
	return s
}

func (s *search) serve(ctx context.Context) (outcome *Outcome) {
	defer func() {
		if panicked := recover(); panicked != nil {
			s.d.logPanic(panicked)
			s.winner, s.verbatim, s.err = nil, nil, Internal("the query could not be completed")
		}
		s.took = time.Since(s.query.Received)
		outcome = s.outcome()
		if len(outcome.Body) > largeBody {
			s.startAftermath()
		}
	}()
	s.run(ctx)
	if s.winner == nil && s.held != nil {
		s.winner, s.held.failure = s.held, nil
		if s.held.candidate.version.trial && s.held.dated && !s.olderIsFresher() {
			s.held.candidate.version.page.Prove()
		}
	}
	if s.winner == nil && s.shelved != nil && s.agreeing(s.shelved) >= s.quorum {
		s.winner = s.shelved
	}
	if s.winner == nil {
		s.err = s.failure()
	}
	return nil
}

func (d *Dispatcher) logPanic(panicked any) {
	d.metrics.panics.Inc()
	d.opts.QueryLog.Error("panic in a query", slog.Any("panic", panicked), slog.String("stack", string(debug.Stack())))
}

// run returns with a winner, or once indexers, time or money have run out.
func (s *search) run(ctx context.Context) {
	deadline := s.query.Received.Add(s.limits.QueryTimeout)
	for s.winner == nil {
		now := time.Now()
		if s.aborted == nil {
			return
		}
		if !now.Before(deadline) {
			s.cancelAll()
			return
		}
		wake := s.expire(now, deadline)
		if s.held != nil && !s.fresherMayAnswer() {
			return
		}
		resume, pending := s.pendingForBlock(now)
		if pending {
			wake = earlier(wake, resume)
		}
		// A client that has left starts nothing new, but keeps its place among the
		// queries in flight until what it has started is over.
		gone := ctx.Err() != nil
		if !gone && !now.Before(s.pausedUntil) {
			s.replenish(now)
		}
		if s.unended == 0 && (gone || s.refreshing == 0 && !pending) {
			return
		}
		s.await(s.nextReview(now, wake).Sub(now))
	}
}

// await handles one event, or returns when the wait is over.
func (s *search) await(wait time.Duration) {
	var ended *attempt
	var stalled time.Duration
	select {
	case ended = <-s.events:
	default:
		if s.timer == nil {
			s.timer = time.NewTimer(wait)
		} else {
			s.timer.Reset(wait)
		}
		select {
		case ended = <-s.events:
		case due := <-s.timer.C:
			stalled = time.Since(due)
		case <-s.aborted:
			s.aborted = nil
			s.cancelAll()
		}
	}
	s.allowForOwnDelay(stalled)
	switch {
	case ended == nil:
	case ended.ended:
		s.refreshed(ended)
	default:
		s.judge(ended)
	}
}

// expire cancels the attempts whose time is up, and returns when the next one's
// will be, or else wake.
func (s *search) expire(now, wake time.Time) time.Time {
	for _, a := range s.attempts {
		if !a.live() {
			continue
		}
		if now.Before(a.deadline) {
			wake = earlier(wake, a.deadline)
		} else {
			a.giveUp()
			s.timedOut(a)
		}
	}
	return wake
}

func (s *search) cancelAll() {
	for _, a := range s.attempts {
		if a.live() {
			a.giveUp()
		}
	}
}

// nextReview returns when an attempt next turns late or overdue, or else wake.
func (s *search) nextReview(now, wake time.Time) time.Time {
	for _, a := range s.attempts {
		for _, at := range [...]time.Time{a.lateAt, a.overdueAt, a.deadline} {
			if a.live() && at.After(now) {
				wake = earlier(wake, at)
			}
		}
	}
	return wake
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// worthWaiting is the lag below which an answer is clearly better than the held one.
func (s *search) worthWaiting() time.Duration {
	return s.held.staleness() - max(time.Minute, s.held.staleness()/10)
}

// fresherMayAnswer reports whether the held answer could still be bettered.
func (s *search) fresherMayAnswer() bool {
	worthWaiting := s.worthWaiting()
	for _, a := range s.attempts {
		if (a.live() || a.awaitsRefresh) && a.candidate.Behind < worthWaiting {
			return true
		}
	}
	for i := range s.candidates {
		if c := &s.candidates[i]; c.waiting && c.Behind < worthWaiting && c.doubts&doubtDisagrees == 0 {
			return true
		}
	}
	return false
}

// olderIsFresher reports whether an older version claims to better the held answer.
// If none does, the chain itself has stood still.
func (s *search) olderIsFresher() bool {
	return slices.ContainsFunc(s.candidates, func(c candidate) bool {
		return c.version.place > s.held.candidate.version.place && c.Progress.Known() && c.Behind < s.worthWaiting()
	})
}
