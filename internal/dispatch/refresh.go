package dispatch

import (
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/indexer"
)

// refreshWait bounds the wait for discovery to confirm an indexer's excuse.
const refreshWait = 5 * time.Second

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
		a.failure.Blame, a.failure.Lasting = indexer.BlameUnclear, true
		return
	}
	if !s.testExcuse(a) {
		s.awaitRefresh(a, !priced)
	}
}

// awaitRefresh has the indexer probed, and sends the attempt as an event again.
func (s *search) awaitRefresh(a *attempt, allocationsToo bool) {
	done := s.d.opts.Discovery.Refresh(a.candidate.id(), allocationsToo)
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
	if c := a.candidate; a.answer != nil {
		if current := s.currentIndexing(c); current != nil && !c.dismissed {
			c.indexing, c.refreshed = current, true
			s.estimate(c, time.Now())
			c.waiting = c.Progress.Known() && c.Progress.Block.Number >= s.needed && c.guess == nil
		}
	} else if !s.testExcuse(a) && a.refreshDone {
		a.excuse = excuseRefuted
	}
	s.grade(false)
}

// testExcuse reports whether the newest snapshot bears the refusal out, and if
// so lets the indexer be asked again on the new terms.
func (s *search) testExcuse(a *attempt) bool {
	c := a.candidate
	current := candidate{indexing: s.currentIndexing(c)}
	if current.indexing == nil {
		a.excuse = excuseConfirmed
		return true
	}
	s.price(&current)
	if current.indexing.Allocation == a.indexing.Allocation && current.Price.Cmp(a.fee) <= 0 {
		return false
	}
	a.excuse = excuseConfirmed
	if !c.refreshed && !c.dismissed && !s.pinned {
		c.indexing, c.Price, c.refreshed, c.waiting = current.indexing, current.Price, true, true
		s.estimate(c, time.Now())
	}
	return true
}

// currentIndexing returns the candidate's entry in the newest snapshot, or nil
// if it may no longer be asked.
func (s *search) currentIndexing(c *candidate) *discovery.Indexing {
	if deployment := s.d.opts.Discovery.Snapshot().Deployment(c.version.ID); deployment != nil {
		if current := deployment.Indexing(c.id()); current != nil && !current.Barred() {
			return current
		}
	}
	return nil
}
