package dispatch

import (
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/selection"
)

// replenish starts attempts until enough are on time, or nobody can be asked.
func (s *search) replenish(now time.Time) {
	for {
		onTime, free, spare := s.census(now)
		limit, least := s.width-onTime, s.bar
		if onTime == 0 {
			limit = s.d.roundSize()
		}
		fresh := onTime == 0 && !s.anyMerelyLate(now)
		if fresh {
			least = noBar
		}
		if s.held != nil {
			least.behind = min(least.behind, s.worthWaiting())
		}
		limit = min(limit, free+len(spare))
		if limit <= 0 {
			return
		}
		picks := s.pick(limit, least)
		// Giving up one overdue attempt to repeat another would gain nothing.
		if len(picks) == 0 || picks[0].abandoned && free == 0 {
			return
		}
		if picks[0].abandoned {
			picks = picks[:min(len(picks), free)]
		}
		round := s.admit(picks, now)
		for _, a := range spare[:max(len(round)-free, 0)] {
			s.abandon(a)
		}
		if fresh {
			s.openRound(round)
		}
		s.launch(round, now)
	}
}

// anyMerelyLate reports a hedged attempt that will probably still answer, and
// so should not be raced by a staler or more doubtful one.
func (s *search) anyMerelyLate(now time.Time) bool {
	return slices.ContainsFunc(s.attempts, func(a *attempt) bool { return a.live() && !a.probe && now.Before(a.overdueAt) })
}

func (d *Dispatcher) roundSize() int {
	if d.opts.Hedged {
		return 1
	}
	return selection.MaxPicks
}

// census counts the attempts that are on time and the free slots, and lists the
// overdue attempts that may make room. The oldest is never among them: the query
// may simply be a slow one, which only an attempt left alone can finish.
func (s *search) census(now time.Time) (onTime, free int, spare []*attempt) {
	free = selection.MaxPicks
	kept := false
	for _, a := range s.attempts {
		if !a.live() {
			continue
		}
		free--
		switch overdue := !now.Before(a.overdueAt); {
		case overdue && !a.candidate.abandoned && (kept || a.probe):
			spare = append(spare, a)
		case overdue:
			kept = true
		case now.Before(a.lateAt) && !a.probe:
			onTime++
		}
	}
	return onTime, free, spare
}

// abandon frees an attempt's slot. Its indexer may be asked once more, last.
func (s *search) abandon(a *attempt) {
	a.giveUp()
	a.candidate.abandoned, a.candidate.waiting = true, true
	s.abandoned++
}

// openRound makes the round the measure of later replacements.
func (s *search) openRound(round []*attempt) {
	s.width, s.bar = 0, bar{}
	for _, a := range round {
		if !a.probe {
			s.width++
			s.bar = bar{a.candidate.rank(), max(s.bar.behind, a.candidate.Behind+replacementLag)}
		}
	}
}

// admit turns picks into attempts that are paid for, and excludes the others.
func (s *search) admit(picks []*candidate, now time.Time) []*attempt {
	first := len(s.attempts) == 0
	s.route.mu.Lock()
	defer s.route.mu.Unlock()
	var probe *candidate
	if first && !s.pinned {
		spacing := parallelProbeSpacing
		if s.d.opts.Hedged {
			spacing = hedgedProbeSpacing
		}
		if probe = s.probe(picks, spacing, now); probe != nil {
			picks = append(picks[:min(len(picks), selection.MaxPicks-1)], probe)
		}
	}
	// The first round shares the whole floor; a later attempt gets a third of it.
	sharers := selection.MaxPicks
	if first {
		sharers = len(picks)
	}
	round := make([]*attempt, 0, len(picks))
	for _, c := range picks {
		known := s.route.pair(c.id())
		if !s.pinned && !c.asked && !known.mayBeAsked(s.caller, now) {
			c.exclude(graph.ReasonBackingOff, "backing off after "+known.lastTrouble().Error())
			continue
		}
		a := &attempt{candidate: c, indexing: c.indexing, pair: known, probe: c == probe}
		a.retrial = a.probe || known.history.BackingOff()
		if s.pay(a, sharers) {
			known.noteAsked(s.caller, s.pinned, now)
			c.asked, c.waiting, c.excluded = true, false, nil
			round = append(round, a)
		}
	}
	return round
}

// pay sets the attempt's fee and reserves it, or excludes its indexer.
func (s *search) pay(a *attempt, sharers int) bool {
	c := a.candidate
	if c.indexing.Indexer.Own {
		return true
	}
	left := s.terms.Budget.Mul(uint64(s.d.opts.MaxBudgets)).Sub(s.fees)
	fee := s.terms.Fee(c.Price, sharers)
	if c.asked || fee.Cmp(left) > 0 {
		fee = selection.Terms{Budget: s.terms.Budget}.Fee(c.Price, 1)
	}
	if fee.Cmp(left) > 0 {
		c.stopAsking("the query's fees have reached their limit")
		return false
	}
	usd := auth.Dollars(s.budget.usd(fee))
	if err := s.query.Grant.Reserve(usd); err != nil {
		s.denied = AuthError(err)
		c.stopAsking(err.Error())
		return false
	}
	a.fee, a.usd = fee, usd
	s.fees, s.reserved = s.fees.Add(fee), s.reserved+usd
	return true
}

// stopAsking keeps the reason of an earlier attempt, which says more.
func (c *candidate) stopAsking(why string) {
	if c.waiting = false; c.excluded == nil {
		c.exclude(graph.ReasonOverBudget, why)
	}
}

func (s *search) launch(round []*attempt, now time.Time) {
	// Each pair of attempts given up makes it likelier that the query is a slow one.
	patience := 1 + s.abandoned/2
	for _, a := range round {
		a.startedAt, a.deadline = now, now.Add(s.d.opts.IndexerTimeout)
		a.overdueAt = now.Add(min(time.Duration(patience)*a.candidate.overdue, s.d.opts.IndexerTimeout/2))
		if a.lateAt = a.overdueAt; s.d.opts.Hedged {
			a.lateAt = earlier(a.lateAt, now.Add(a.candidate.late))
		}
		s.attempts = append(s.attempts, a)
		s.unended++
	}
	// The goroutine started last runs first, and that should be the best pick's.
	for i := range round {
		s.start(round[(i+1)%len(round)], now)
	}
}
