package dispatch

import "time"

// leastGrace is the least time that an attempt gets to finish, once another has won.
const leastGrace = time.Second

func (s *search) startAftermath() {
	if !s.aftermathBegun {
		s.aftermathBegun = true
		go s.aftermath()
	}
}

// aftermath sees the remaining attempts to their end, and reports the query.
func (s *search) aftermath() {
	defer s.d.searches.Done()
	defer s.release()
	s.d.metrics.countQuery(s.err, s.took)
	s.guard(s.finishAttempts)
	s.guard(s.report)
	s.releaseLosers()
	s.guard(func() {
		for s.grade(true); s.refreshing > 0; s.grade(true) {
			s.await(refreshWait)
		}
	})
	if s.timer != nil {
		s.timer.Stop()
	}
}

// guard keeps a panic in one stage from the process and from the next stage.
func (s *search) guard(stage func()) {
	defer func() {
		if panicked := recover(); panicked != nil {
			s.d.logPanic(panicked)
		}
	}()
	stage()
}

func (s *search) finishAttempts() {
	if s.unended == 0 {
		return
	}
	if s.winner != nil {
		s.grade(false)
		s.shortenDeadlines()
	}
	for s.unended > 0 {
		now := time.Now()
		s.await(s.expire(now, now.Add(time.Minute)).Sub(now))
	}
}

// shortenDeadlines has a hung loser found out in a second or two rather than at
// its time-out. A retrial keeps its time, so that a slow indexer can show its pace.
func (s *search) shortenDeadlines() {
	for _, a := range s.attempts {
		if a.live() && !a.retrial {
			grace := max(a.candidate.Overdue, 4*s.winner.latency, leastGrace)
			a.deadline = earlier(a.deadline, a.startedAt.Add(grace+s.slack))
		}
	}
}

// release returns the winner's buffer once neither the client nor the aftermath needs it.
func (s *search) release() {
	if s.holders.Add(-1) == 0 && s.winner != nil {
		s.winner.reply.Release()
	}
}

// releaseLosers does not wait for the client, which may read slowly.
func (s *search) releaseLosers() {
	for _, a := range s.attempts {
		if a.ended && a.reply != nil && a != s.winner {
			a.reply.Release()
		}
	}
}
