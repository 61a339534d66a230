package dispatch

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
)

func (s *search) outcome() *Outcome {
	o := &Outcome{Err: s.err, search: s, Deployment: s.likely.page.String(), Receipts: make([]Receipt, 0, len(s.attempts))}
	o.DeploymentID, o.Personal = s.likely.ID, s.denied != nil
	for _, a := range s.attempts {
		if o.Fees += a.usd; a.receipt != nil && !a.fee.IsZero() {
			o.Receipts = append(o.Receipts, Receipt{a.candidate.id(), a.indexing.Allocation, a.fee, a.receipt.Digest()})
		}
	}
	a := cmp.Or(s.winner, s.verbatim)
	if a == nil {
		return o
	}
	answer := a.answer
	if answer == nil {
		answer = a.failure.Verbatim
	}
	o.Err, o.Body, o.Attestation = nil, answer.Body, answer.Attestation
	o.HasErrors, o.BadRequest, o.IndexerName = len(answer.Errors) > 0, answer.BadRequest, a.candidate.name()
	o.Indexer, o.Deployment, o.Indexed = a.candidate.id().String(), a.candidate.version.page.String(), a.indexed
	o.DeploymentID, o.HasData, o.Block, o.Fee, o.Vouchers = a.candidate.version.ID, answer.HasData, a.latest, a.usd, s.vouchers(a)
	if w := a.wording; w.basis != nil {
		o.PinnedBlock, o.PinnedRequest, o.Indexed, o.Block = w.basis.latest, w.body, w.basis.indexed, w.basis.latest
	}
	if a.dated {
		o.Behind = &a.behind
	}
	return o
}

// failure says why nobody answered, and whether a retry can help.
func (s *search) failure() *Error {
	if s.denied != nil && len(s.attempts) == 0 {
		return s.denied
	}
	if slices.ContainsFunc(s.attempts, func(a *attempt) bool {
		return a.ended && a.failure != nil && a.failure.Reason == graph.ReasonInternal && a.failure.Detail == indexer.OutOfMemory
	}) {
		return Overloaded(indexer.OutOfMemory)
	}
	failure := &Error{Code: CodeBadIndexers}
	var entries []string
	var ownWords string
	replies, mistakes, lacking := 0, 0, 0
	for i := range s.candidates {
		c := &s.candidates[i]
		if c.version != s.likely || c.dismissed && c.asks == 0 && c.excluded == nil && c.guess == nil {
			continue
		}
		e := s.indexerError(c)
		failure.Indexers, entries = append(failure.Indexers, e), append(entries, e.Indexer.String()+": "+e.Error())
		// One that was dismissed unasked is expected to reply as the others did.
		failure.Retryable = failure.Retryable || !c.lasting && (c.excluded != nil || !c.dismissed)
		if !c.refused {
			continue
		}
		if replies++; c.mistake {
			mistakes++
		}
		if e.Reason == graph.ReasonMissingBlock {
			if lacking++; c.own() {
				ownWords = cmp.Or(ownWords, c.says)
			}
		}
	}
	failure.Message = "bad indexers: {" + strings.Join(entries, ", ") + "}" + s.lagFigures(failure.Indexers)
	if ownWords != "" && lacking == replies {
		failure.Message = ownWords // clients of a graph-node match on them
	}
	failure.mistake = mistakes > 0 && mistakes == replies || !failure.Retryable && replies == 0 && len(s.wishes.Excluded) > 0
	if s.objections.mistakes >= enoughMistakes || s.verbatim != nil && s.verbatim.candidate.mistake {
		failure.Retryable, failure.mistake = false, true
	}
	if s.quorum > 0 {
		return s.noQuorum(failure)
	}
	return failure
}

func (s *search) indexerError(c *candidate) IndexerError {
	why := cmp.Or(c.excluded, &graph.Exclusion{Reason: graph.ReasonTimeout})
	if c.excluded == nil && c.dismissed && c.asks == 0 {
		why = c.guess
	}
	e := IndexerError{Indexer: c.id(), Name: c.name(), Exclusion: *why, Says: cmp.Or(c.says, c.indexing.Indexer.ProbeError)}
	if e.Reason == graph.ReasonTooFarBehind {
		behind := c.Progress.Behind
		for _, a := range s.attempts {
			if a.candidate == c && a.ended {
				behind = a.behind
			}
		}
		e.SecondsBehind = int64(behind / time.Second)
	}
	return e
}

// lagFigures go after the list, whose entries clients match on.
func (s *search) lagFigures(indexers []IndexerError) string {
	var least int64
	for _, e := range indexers {
		if e.SecondsBehind > 0 && (least == 0 || e.SecondsBehind < least) {
			least = e.SecondsBehind
		}
	}
	if least == 0 || s.wishes.MaxBehind == nil {
		return ""
	}
	return fmt.Sprintf("; the freshest is %d seconds behind, and graph-max-seconds-behind is %d", least, *s.wishes.MaxBehind/time.Second)
}
