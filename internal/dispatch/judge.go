package dispatch

import (
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/instant"
)

// judge takes in an attempt that has ended, and makes it the winner if it is
// the first to be good enough.
func (s *search) judge(a *attempt) {
	now := time.Now()
	a.ended, a.behind = true, a.candidate.progress.behind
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
			s.winner = a
		}
		return
	}
	a.candidate.excluded, a.candidate.says = &a.failure.Exclusion, a.failure.Message
	if a.reply != nil && a.answer == nil {
		a.reply.Release()
		a.reply = nil
	}
	// Other queries should learn of a failure without waiting for this one's end.
	s.grade(false)
}

// searching reports whether the client still waits for an outcome.
func (s *search) searching() bool { return s.winner == nil && s.err == nil }

// judgeAnswer checks the age of an answer that verified.
func (s *search) judgeAnswer(a *attempt, now time.Time) {
	latest, believed := a.candidate.progress.block, true
	if told := a.answer.Indexed; told != nil {
		var block graph.Block
		block, believed = s.chain.Answered(a.candidate.id(), *told, now)
		head := s.chain.Head()
		if believed {
			// A client will send the number back as its minimum, which the others must meet.
			if latest = block.Number; head.Corroborates(latest, now) {
				a.indexed = &block
			}
			a.seen = sighting{latest, instant.Of(now), head.Distance(latest, now), head.Behind(block, now)}
		} else {
			// An indexer that lies about its block may be at any block.
			latest = min(latest, head.Number)
			a.seen = sighting{latest, instant.Of(now), 2 * staleAfter, 2 * staleAfter}
		}
		a.behind = a.seen.behind
	}
	tooFarBehind := graph.Exclusion{Reason: graph.ReasonTooFarBehind}
	switch limit := s.wishes.MaxBehind; {
	case latest < s.wishes.MinBlock || s.wishes.MinBlock > 0 && !believed:
		a.failure = &indexer.Failure{Exclusion: graph.Exclusion{
			Reason: graph.ReasonMissingBlock, Detail: missingBlock(s.wishes.MinBlock, latest),
		}}
		if a.answer.Indexed == nil && s.searching() && !a.candidate.refreshed {
			s.awaitRefresh(a, false) // only its status can tell that it has the block
		} else if believed {
			s.retryForBlock(a.candidate, latest, now)
		}
	case limit != nil && a.behind.Truncate(time.Second) > *limit:
		a.failure = &indexer.Failure{Exclusion: tooFarBehind}
	case s.request.Blocks.Latest && a.behind > staleAfter && !s.pinned && !s.noStalerThanWinner(a):
		a.failure = &indexer.Failure{Exclusion: tooFarBehind}
		if s.searching() && (s.held == nil || a.behind < s.held.behind) {
			s.held = a
		}
	}
}

func (s *search) noStalerThanWinner(a *attempt) bool {
	return s.winner != nil && a.behind <= s.winner.behind+time.Minute
}

func (s *search) judgeFailure(a *attempt, now time.Time) {
	switch a.failure.Reason {
	case graph.ReasonUnreachable:
		// The receipt never left, so nobody can claim it.
		s.fees, a.fee, a.usd = s.fees.Sub(a.fee), graph.Wei{}, 0
	case graph.ReasonMissingBlock:
		if latest := a.failure.LatestBlock; latest > 0 && latest < s.needed {
			distance := s.chain.Head().Distance(latest, now)
			a.seen = sighting{latest, instant.Of(now), distance, distance}
			s.retryForBlock(a.candidate, latest, now)
		}
	case graph.ReasonAllocationRefused, graph.ReasonPriceRefused:
		s.refresh(a)
	default:
		if a.cancelled && a.reply == nil {
			a.failure = &indexer.Failure{Exclusion: graph.Exclusion{Reason: graph.ReasonTimeout}}
		} else if c := a.candidate; a.failure.Dropped && !c.abandoned && !s.pinned {
			// A kept connection may have been closed just as it was reused.
			c.abandoned, c.waiting = true, true
		}
	}
}
