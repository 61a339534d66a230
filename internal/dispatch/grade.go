package dispatch

import (
	"log/slog"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/instant"
)

// verdict is what an attempt does to its indexer's record.
type verdict uint8

const (
	undecided verdict = iota // until the query's outcome is known
	blameless
	answered
	excused   // costs no score, but many in a row start a back-off
	contested // the query may be at fault, though another indexer answered it
	unclear   // nothing tells whether it is
	shared    // other indexers fail it in the same way
	failed
	unpaid // the indexer does not trust our escrow
)

// grade records every ended attempt whose verdict is clear. Until final, when
// all have ended, one more answer could still show who was at fault.
func (s *search) grade(final bool) {
	now := time.Now()
	s.route.mu.Lock()
	defer s.route.mu.Unlock()
	for _, a := range s.attempts {
		if !a.ended || a.graded || a.awaitsRefresh {
			continue
		}
		if a.seen.at > a.pair.seen.at {
			a.pair.seen = a.seen
		}
		if v := s.verdict(a, final); v != undecided {
			a.graded = true
			s.record(a, v, now)
		}
	}
}

// verdict blames an indexer for what a client could have caused only if another
// indexer answered the same query.
func (s *search) verdict(a *attempt, final bool) verdict {
	if a.answer != nil {
		return answered
	}
	failure := a.failure
	switch reason := failure.Reason; {
	case reason == graph.ReasonInternal:
		return blameless
	case reason == graph.ReasonPaymentRefused:
		return unpaid
	case reason == graph.ReasonUnreachable && !a.cancelled, reason == graph.ReasonBadAttestation, a.excuse == excuseRefuted,
		reason == graph.ReasonBadStatus && !failure.QueryFault && strings.HasPrefix(failure.Detail, "5"):
		return failed
	case reason == graph.ReasonAllocationRefused, reason == graph.ReasonPriceRefused && !failure.QueryFault:
		return excused
	}
	if witness := s.witness(); witness != nil {
		return s.verdictBeside(a, witness)
	}
	switch {
	case !final:
		return undecided
	case (failure.QueryFault || failure.Reason == graph.ReasonMissingBlock) && s.othersAgree(a):
		return shared
	default:
		return unclear
	}
}

// witness returns an attempt that shows that the query can be answered.
func (s *search) witness() *attempt {
	if s.winner != nil {
		return s.winner
	}
	for _, a := range s.attempts {
		if a.ended && a.answer != nil {
			return a
		}
	}
	return nil
}

func (s *search) verdictBeside(a, witness *attempt) verdict {
	switch failure := a.failure; {
	case a.cancelled && a.latency < 2*witness.latency:
		return blameless // it was given up on a query that is slow everywhere
	case failure.Reason == graph.ReasonMissingBlock:
		blocks := s.request.Blocks
		if s.needed > a.candidate.progress.block || blocks.ByHash || blocks.Exact && failure.Pruned {
			return unclear // it had not claimed the block
		}
	case failure.Reason == graph.ReasonPriceRefused, failure.QueryFault && len(witness.answer.Errors) > 0:
		return unclear
	case failure.QueryFault, failure.Reason == graph.ReasonBadStatus && failure.Detail == "403":
		return contested // a client can aim at one indexer's own limits or firewall
	}
	return failed
}

func (s *search) othersAgree(a *attempt) bool {
	for _, other := range s.attempts {
		if other.candidate != a.candidate && other.failure != nil && other.failure.Reason == a.failure.Reason {
			return true
		}
	}
	return false
}

// record applies a verdict. The caller holds the route's mutex.
func (s *search) record(a *attempt, v verdict, now time.Time) {
	p := a.pair
	switch v {
	case answered:
		if a.retrial {
			p.history.Forgive()
		}
		latency := a.latency
		if s.pinned || len(s.wishes.Excluded) > 0 {
			// A slow query that is aimed at one indexer must not slow its record alone.
			latency = min(latency, a.candidate.late)
		}
		p.history.Answered(now, latency)
		p.trouble, p.troubleSince, p.unanswered = nil, 0, unanswered{}
		if p.answeredAt.Age(now) > activeFor || a.retrial {
			p.activeSince = instant.Of(now)
		}
		p.answeredAt = instant.Of(now)
		return
	case excused:
		p.history.Excused()
	case contested:
		p.unanswered.add(contestedWeight, s.caller)
	case unclear:
		p.unanswered.add(unclearWeight, s.caller)
	case shared:
		p.unanswered.add(sharedWeight, s.caller)
	case failed:
		p.history.Failed(now)
	case unpaid:
		s.d.metrics.paymentRefusals.Inc()
		if p.lastTrouble().Reason != graph.ReasonPaymentRefused {
			s.d.opts.AttemptLog.Warn("an indexer refuses our receipts, so we back off; this is probably our escrow: "+
				"check that the signer is authorized and that the payer has funds in escrow for this indexer",
				slog.String("indexer", p.indexer.String()), slog.String("deployment", s.route.text), slog.String("indexer_says", a.failure.Message))
		}
		p.history.BackOff()
	case blameless, undecided:
		return
	}
	if p.trouble = new(a.failure.Exclusion); p.troubleSince == 0 {
		p.troubleSince = instant.Of(now)
	}
}
