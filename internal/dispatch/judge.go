package dispatch

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/standing"
)

// statusLife is how long a status can date an answer that does not name its block.
// After that the indexer is taken to have stood still.
const statusLife = 90 * time.Second

// judge takes in an attempt that has ended, and makes it the winner if it is
// the first to be good enough.
func (s *search) judge(a *attempt) {
	now, c := time.Now(), a.candidate
	a.ended, a.behind, a.dated = true, c.Progress.Behind, c.Progress.Known()
	s.unended--
	if a.failure == nil && a.answer == nil {
		var known *indexer.Answer
		if s.winner != nil {
			known = s.winner.answer
		}
		a.answer, a.failure = a.reply.Verify(known)
	}
	if a.answer != nil {
		s.judgeAnswer(a, now)
	} else {
		s.judgeFailure(a, now)
	}
	if a.failure == nil {
		if s.searching() {
			if agreed := s.vote(a); !s.shelve(a) && agreed {
				s.winner = a
			}
		}
		if a.retrial {
			s.grade(false) // the client's next query must find the back-off over
		}
		return
	}
	s.refuse(c, a.failure)
	if a.reply != nil && a.answer == nil {
		a.reply.Release()
		a.reply = nil
	}
	// Other queries should learn of a failure without waiting for this one's end.
	s.grade(false)
}

// searching reports whether the client still waits for an outcome.
func (s *search) searching() bool { return s.winner == nil && s.err == nil }

// shelve keeps an answer without data for last, if it may only show that the query
// went to the wrong version.
func (s *search) shelve(a *attempt) bool {
	c := a.candidate
	switch {
	case a.answer.HasData:
		return false
	case slices.ContainsFunc(s.attempts, func(b *attempt) bool { return b.live() && b.candidate.version.place < c.version.place }):
		s.dismiss(func(other *candidate) bool { return other.version == c.version })
	case !c.version.trial || a.dated:
		return false
	}
	s.shelved = a
	return true
}

// judgeAnswer checks the age of an answer that verified.
func (s *search) judgeAnswer(a *attempt, now time.Time) {
	c := a.candidate
	if !a.answer.HasData && a.answer.Indexed == nil {
		return // graph-node refused the query before it read any block
	}
	latest, believed := s.date(a, now)
	if believed {
		a.latest = latest
	}
	if basis := a.wording.basis; basis != nil {
		a.behind = max(basis.behind, a.behind+s.chainOf(c).Head().Span(max(a.latest, basis.latest)-basis.latest))
	}
	fresh := a.dated && a.behind <= standing.StaleAfter
	if fresh && a.answer.HasData {
		c.version.page.Prove()
	}
	switch limit := s.wishes.MaxBehind; {
	case latest < s.wishes.MinBlock || s.wishes.MinBlock > 0 && !believed:
		a.failure = lagging(graph.ReasonMissingBlock, missingBlock(s.wishes.MinBlock, latest))
		if believed && a.answer.Indexed != nil {
			s.retryForBlock(c, latest, now)
			a.failure.Lasting = s.farAhead(c, latest)
		}
	case limit != nil && (!a.dated || a.behind.Truncate(time.Second) > *limit):
		a.failure = lagging(graph.ReasonTooFarBehind, "")
	case s.request.Blocks.Latest && !fresh && (a.dated || c.version.trial) && !s.pinned && s.quorum == 0 && !s.noStalerThanWinner(a):
		a.failure = lagging(graph.ReasonTooFarBehind, "")
		s.hold(a, now)
		return
	default:
		return
	}
	if !s.searching() {
		return
	}
	if a.answer.Indexed == nil && !c.refreshed {
		s.awaitRefresh(a, false) // only its status can tell that it has caught up
	}
	s.reestimate(now)
}

func lagging(reason graph.Reason, detail string) *indexer.Failure {
	return &indexer.Failure{Exclusion: graph.Exclusion{Reason: reason, Detail: detail}}
}

// date sets an answer's age, and returns the indexer's latest block.
func (s *search) date(a *attempt, now time.Time) (latest uint64, believed bool) {
	c := a.candidate
	if a.answer.Indexed == nil {
		if silent := now.Sub(c.Progress.SeenAt); a.dated && silent > statusLife {
			a.behind += silent
		}
		return c.Progress.Block.Number, true
	}
	chain := s.chainOf(c)
	block, believed := chain.Answered(c.id(), *a.answer.Indexed, now)
	head := chain.Head()
	if !believed {
		// An indexer that lies about its block may be at any block.
		block = graph.Block{Number: min(c.Progress.Block.Number, head.Number), Time: now.Add(-2 * standing.StaleAfter)}
	} else if head.Corroborates(block.Number, now) {
		// A client will send the number back as its minimum, which the others must meet.
		a.indexed = &block
	}
	c.version.page.Saw(c.id(), block, now)
	a.behind, a.dated = head.Behind(block, now), true
	return block.Number, believed
}

// hold keeps the freshest stale answer, in case nobody does better.
func (s *search) hold(a *attempt, now time.Time) {
	if !s.searching() {
		return
	}
	if s.held == nil || a.staleness() < s.held.staleness() {
		s.held = a
	}
	s.reestimate(now)
	// The query will not fail now, so an indexer that will probably refuse is not worth its fee.
	s.dismiss(func(c *candidate) bool { return c.paid() && c.doubts&doubtUnlikely != 0 })
}

// reestimate lets what a reply has shown of the chain count for those not yet asked.
func (s *search) reestimate(now time.Time) {
	for i := range s.candidates {
		if c := &s.candidates[i]; c.waiting && c.asks == 0 {
			s.estimate(c, now)
		}
	}
}

func (s *search) noStalerThanWinner(a *attempt) bool {
	return s.winner != nil && a.staleness()-time.Minute <= s.winner.staleness()
}

func (s *search) judgeFailure(a *attempt, now time.Time) {
	c, f := a.candidate, a.failure
	mayRetry := !s.pinned && !c.dismissed
	switch {
	case f.Reason == graph.ReasonUnreachable:
		s.refund(a)
	case f.Reason == graph.ReasonMissingBlock && f.LatestBlock > 0 && f.LatestBlock < s.needed:
		c.version.page.Saw(c.id(), graph.Block{Number: f.LatestBlock}, now)
		s.retryForBlock(c, f.LatestBlock, now)
		f.Lasting = s.farAhead(c, f.LatestBlock)
	case f.Reason == graph.ReasonMissingBlock && s.request.Blocks.ByHash && f.LatestBlock == 0 && c.Progress.Known():
		f.Detail += ", latest: " + strconv.FormatUint(c.Progress.Block.Number, 10)
	case f.Reason == graph.ReasonAllocationRefused, f.Reason == graph.ReasonPriceRefused:
		s.refresh(a)
	case a.cancelled && a.reply == nil:
		a.failure = &indexer.Failure{Exclusion: graph.Exclusion{Reason: graph.ReasonTimeout}, Blame: indexer.BlameUnclear}
	case f.Blame == indexer.BlameChance && !c.unlucky && mayRetry:
		c.unlucky, c.owed, c.waiting = true, a.fee, true
	case f.Dropped && !c.abandoned && mayRetry:
		c.abandoned, c.waiting = true, true
	case f.Verbatim != nil && (!f.Verbatim.HasData || s.wishes.MinBlock == 0 && s.wishes.MaxBehind == nil && s.quorum == 0):
		s.verbatim = cmp.Or(s.verbatim, a)
	}
}

// farAhead reports whether the chain will not reach the wanted block in any time
// that a client would retry for.
func (s *search) farAhead(c *candidate, latest uint64) bool {
	head := s.chainOf(c).Head()
	known := max(head.Number, latest)
	return s.needed > known && head.Span(s.needed-known-1) > standing.StaleAfter
}
