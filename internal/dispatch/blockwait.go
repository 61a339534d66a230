package dispatch

import (
	"math"
	"slices"
	"time"
)

// The pause between requests for a block that nobody has yet doubles from the
// first up to a quarter of the block time, within these bounds.
const (
	firstPause     = 250 * time.Millisecond
	leastLastPause = time.Second
	mostLastPause  = 5 * time.Second
)

// retryForBlock asks again later an indexer that has replied with a block just
// short of the wanted one.
func (s *search) retryForBlock(c *candidate, latest uint64, now time.Time) {
	if s.pinned || c.dismissed || latest == 0 || latest >= s.needed {
		return
	}
	head := s.chainOf(c).Head()
	deadline := s.query.Received.Add(min(max(5*head.BlockTime/2, 5*time.Second), s.limits.QueryTimeout/2))
	claims := func(other *candidate) bool { return other.Progress.Block.Number >= s.needed }
	if !now.Add(head.Span(s.needed - latest - 1)).Before(deadline) {
		if s.pause > 0 && !now.Before(deadline) {
			s.dismiss(func(other *candidate) bool { return !claims(other) })
		}
		return
	}
	pause := min(max(2*s.pause, firstPause), max(head.BlockTime/4, leastLastPause), mostLastPause, deadline.Sub(now))
	// Unless someone has told of the block, nobody has it and all must wait.
	claimed := slices.ContainsFunc(s.candidates, func(other candidate) bool { return other.waiting && claims(&other) })
	if s.needed > head.Number && !claimed && !now.Before(s.pausedUntil) {
		s.pause, s.pausedUntil = pause, now.Add(pause)
	}
	if c.retryAt = s.pausedUntil; !c.retryAt.After(now) {
		c.retryAt = now.Add(min(pause<<min(c.lacked, 3), deadline.Sub(now)))
	}
	c.lacked = min(c.lacked, math.MaxUint8-1) + 1
}

// pendingForBlock readies the candidates whose wait for a block is over, and
// returns when the next wait ends, if anyone is still waiting.
func (s *search) pendingForBlock(now time.Time) (resume time.Time, pending bool) {
	if s.needed == 0 {
		return resume, false
	}
	for i := range s.candidates {
		c := &s.candidates[i]
		if !c.retryAt.IsZero() && !now.Before(c.retryAt) {
			c.waiting, c.retryAt = true, time.Time{}
		}
		at := c.retryAt
		if c.waiting {
			at = s.pausedUntil
		}
		if at.After(now) && (!pending || at.Before(resume)) {
			resume, pending = at, true
		}
	}
	return resume, pending
}
