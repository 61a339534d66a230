package dispatch

import (
	"slices"
	"time"
)

// awaitBlock delays the first round if no indexer can have the wanted block yet.
func (s *search) awaitBlock(now time.Time) {
	if s.needed == 0 || s.pinned {
		return
	}
	head := s.chain.Head()
	var soonest time.Time
	for i := range s.candidates {
		c := &s.candidates[i]
		if !c.waiting {
			continue
		}
		if s.needed <= c.progress.block {
			return
		}
		// The block after the one seen may have come at once.
		at := c.progress.at.Time(now).Add(head.Span(s.needed - c.progress.block - 1))
		if soonest.IsZero() || at.Before(soonest) {
			soonest = at
		}
	}
	if soonest.After(now) {
		s.pausedUntil = earlier(soonest, s.blockDeadline())
	}
}

// blockDeadline ends the wait for a block that is just ahead.
func (s *search) blockDeadline() time.Time {
	wait := min(max(5*s.chain.Head().BlockTime/2, 5*time.Second), s.d.opts.QueryTimeout/2)
	return s.query.Received.Add(wait)
}

// retryForBlock asks again later an indexer that will soon have the wanted block.
func (s *search) retryForBlock(c *candidate, latest uint64, now time.Time) {
	if s.pinned || latest == 0 || latest >= s.needed {
		return
	}
	head := s.chain.Head()
	again := now.Add(max(head.Span(s.needed-latest-1), min(head.BlockTime/4, 5*time.Second), 250*time.Millisecond))
	if again.After(s.blockDeadline()) {
		return
	}
	c.retryAt, c.doubts = again, c.doubts|doubtProgress
	// Unless someone has told of the block, nobody has it and all must wait.
	claimed := slices.ContainsFunc(s.candidates, func(other candidate) bool { return other.waiting && other.progress.block >= s.needed })
	if s.needed > head.Number && !claimed && !now.Before(s.pausedUntil) {
		s.pausedUntil = again
	}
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
