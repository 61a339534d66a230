package dispatch

import (
	"cmp"
	"log/slog"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/standing"
)

// grade records every ended attempt whose verdict is clear. Until final, when
// all have ended, one more answer could still show who was at fault.
func (s *search) grade(final bool) {
	now := time.Now()
	for _, a := range s.attempts {
		if !a.ended || a.graded || a.awaitsRefresh {
			continue
		}
		if verdict := s.verdict(a, final); verdict != standing.Undecided {
			a.graded = true
			s.record(a, verdict, now)
		}
	}
}

// verdict blames an indexer for what a client could have caused only if another
// indexer answered the same query.
func (s *search) verdict(a *attempt, final bool) standing.Verdict {
	if a.answer != nil {
		return standing.Answered
	}
	f := a.failure
	switch {
	case f.Reason == graph.ReasonMissingBlock && a.wording.basis != nil:
		return standing.Blameless // the block was our choice, on another indexer's word
	case f.Reason == graph.ReasonPaymentRefused:
		return standing.Unpaid
	case a.excuse == excuseRefuted:
		return standing.Failed
	case f.Reason == graph.ReasonAllocationRefused, f.Reason == graph.ReasonPriceRefused && !f.Lasting:
		return standing.Excused
	case f.Blame == indexer.BlameIndexer && !a.cancelled:
		return standing.Failed
	}
	switch witness, blocks := s.witness(), s.request.Blocks; {
	case witness != nil:
		return s.verdictBeside(a, witness)
	case !final:
		return standing.Undecided
	case f.Blame == indexer.BlameGateway, f.Lasting,
		f.Reason == graph.ReasonMissingBlock && (s.needed > 0 || blocks.Exact || blocks.ByHash):
		return standing.Blameless
	case a.candidate.Unheard:
		return standing.Failed // its probes say the same
	default:
		return standing.Unclear
	}
}

// witness returns an attempt that shows that the query can be answered.
func (s *search) witness() *attempt {
	for _, a := range s.attempts {
		if a.ended && a.answer != nil && a.answer.HasData && (s.winner == nil || a == s.winner || !s.winner.answer.HasData) {
			return a
		}
	}
	return nil
}

func (s *search) verdictBeside(a, witness *attempt) standing.Verdict {
	c, f, blocks := a.candidate, a.failure, s.request.Blocks
	switch {
	case a.cancelled && a.latency < 2*witness.latency:
		return standing.Blameless // it was given up on a query that is slow everywhere
	case f.Blame == indexer.BlameChance:
		return standing.Mishap
	case f.Reason == graph.ReasonMissingBlock:
		switch claimed := s.needed <= c.Progress.Block.Number && !blocks.ByHash && (!blocks.Exact || !f.Lasting); {
		case claimed:
			return standing.Failed
		case c.own():
			return standing.Blameless
		default:
			return standing.Dubious
		}
	case f.Reason == graph.ReasonPriceRefused, f.Blame == indexer.BlameGateway, f.Spoken() && len(witness.answer.Errors) > 0:
		return standing.Dubious
	case f.Spoken():
		return standing.Contested
	default:
		return standing.Failed
	}
}

func (s *search) record(a *attempt, verdict standing.Verdict, now time.Time) {
	c := a.candidate
	result := standing.Result{Request: a.request, Verdict: verdict, Latency: a.latency, Retrial: a.retrial, Failure: a.failure}
	if s.pinned || len(s.wishes.Excluded)+len(s.wishes.Preferred) > 0 {
		// A slow query that is aimed at one indexer must not slow its record alone.
		result.Latency = min(result.Latency, c.Late)
	}
	if s.slack > 0 {
		// Only slowness that our own delay cannot explain is the indexer's.
		if result.Latency -= s.slack; result.Latency < c.Overdue {
			result.Latency = -1
		}
	}
	before := c.version.page.Record(c.indexing.Indexer, &result, now)
	if verdict != standing.Unpaid {
		return
	}
	s.d.metrics.paymentRefusals.Inc()
	if before != graph.ReasonPaymentRefused {
		s.d.opts.AttemptLog.Warn("an indexer refuses our receipts, so we back off; "+cmp.Or(indexer.Remedy(a.failure.Message), indexer.EscrowRemedy),
			slog.String("indexer", c.id().String()), slog.String("deployment", c.version.page.String()), slog.String("indexer_says", a.failure.Message))
	}
}
