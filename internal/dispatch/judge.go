package dispatch

import (
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
)

// refreshWait bounds the wait for discovery to confirm an indexer's excuse.
const refreshWait = 5 * time.Second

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
			a.indexed, latest = &block, block.Number
			a.seen = sighting{latest, now, head.Distance(latest, now), head.Behind(block, now)}
		} else {
			// An indexer that lies about its block may be at any block.
			latest = min(latest, head.Number)
			a.seen = sighting{latest, now, 2 * staleAfter, 2 * staleAfter}
		}
		a.behind = a.seen.behind
	}
	tooFarBehind := graph.Exclusion{Reason: graph.ReasonTooFarBehind}
	switch limit := s.wishes.MaxBehind; {
	case latest < s.wishes.MinBlock || s.wishes.MinBlock > 0 && !believed:
		a.failure = &indexer.Failure{Exclusion: graph.Exclusion{
			Reason: graph.ReasonMissingBlock, Detail: missingBlock(s.wishes.MinBlock, latest),
		}}
		if a.indexed != nil {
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
			a.seen = sighting{latest, now, distance, distance}
			s.retryForBlock(a.candidate, latest, now)
		}
	case graph.ReasonAllocationRefused, graph.ReasonPriceRefused:
		s.refresh(a)
	default:
		if a.cancelled && a.reply == nil {
			a.failure = &indexer.Failure{Exclusion: graph.Exclusion{Reason: graph.ReasonTimeout}}
		}
	}
}

// excuse is what became of a refusal that blames our picture of the indexer.
type excuse uint8

const (
	excuseUntested excuse = iota
	excuseConfirmed
	excuseRefuted
)

// refresh has discovery look at an indexer that says our picture of it is old.
func (s *search) refresh(a *attempt) {
	priced := a.failure.Reason == graph.ReasonPriceRefused
	if priced && a.candidate.Price.Cmp(a.fee) > 0 {
		// We knew that the budget was below its price for this query.
		a.failure.QueryFault = true
		return
	}
	if s.testExcuse(a) {
		return
	}
	done := s.d.opts.Discovery.Refresh(a.candidate.id(), !priced)
	a.awaitsRefresh = true
	s.refreshing++
	go func() {
		timeout := time.NewTimer(refreshWait)
		defer timeout.Stop()
		select {
		case <-done:
			a.refreshDone = true
		case <-timeout.C:
		case <-s.d.aborted:
		}
		s.events <- a
	}()
}

func (s *search) refreshed(a *attempt) {
	a.awaitsRefresh = false
	s.refreshing--
	if !s.testExcuse(a) && a.refreshDone {
		a.excuse = excuseRefuted
	}
	s.grade(false)
}

// testExcuse reports whether the newest snapshot bears the refusal out, and if
// so lets the indexer be asked again on the new terms.
func (s *search) testExcuse(a *attempt) bool {
	c := a.candidate
	var current candidate
	if deployment := s.d.opts.Discovery.Snapshot().Deployment(s.ID); deployment != nil {
		current.indexing = deployment.Indexing(c.id())
	}
	if current.indexing == nil || current.indexing.Excluded != nil {
		a.excuse = excuseConfirmed
		return true
	}
	s.price(&current)
	if current.indexing.Allocation == a.indexing.Allocation && current.Price.Cmp(a.fee) <= 0 {
		return false
	}
	a.excuse = excuseConfirmed
	if !c.refreshed && !s.pinned {
		c.indexing, c.refreshed, c.waiting = current.indexing, true, true
		c.Price, c.doubts = current.Price, c.doubts&^doubtPrice|current.doubts
	}
	return true
}
