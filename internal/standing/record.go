package standing

import (
	"math"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/lib/instant"
	"graphgateway/selection"
)

// longestQuiet bounds an indexer's Retry-After.
const longestQuiet = time.Minute

// record is one indexer on one deployment, from its first attempt on. Its page's
// mutex guards it. Records are most of a busy gateway's memory, so it is packed.
type record struct {
	// trouble is the last failure since an answer, and troubleSince the first.
	trouble      *graph.Exclusion
	troubleSince instant.Instant

	indexer    graph.IndexerID
	mishaps    uint8 // recent failures by chance, in answers needed to make up for them
	history    selection.History
	seen       sighting
	unanswered unanswered
	refusals   refusals
	counts     attemptCounts

	askedAt, answeredAt instant.Instant
	activeSince         instant.Instant // of the current run of answers
	lastResortAt        instant.Instant
	quietUntil          instant.Instant
}

// Verdict is what an attempt does to its indexer's record.
type Verdict uint8

// The verdicts.
const (
	Undecided Verdict = iota // it may depend on the query's other attempts
	Answered
	Blameless // a client's mistake, or ours
	Mishap    // it passes at once, and is a failure only if it keeps happening
	Excused   // it costs no score, but many in a row start a back-off
	Unclear   // nothing tells whether the query or the indexer is at fault
	Dubious   // another indexer answered, though this one had not claimed that it could
	Contested // another indexer answered, though a client can aim at one indexer's limits
	Failed
	Unpaid // the indexer refuses our receipts
)

// One mishap in so many answers is chance, after a run of up to mishapRun.
const (
	mishapCost = 10
	mishapRun  = 10
)

// Result is the end of one attempt.
type Result struct {
	Request Request
	Verdict Verdict
	Latency time.Duration    // negative if our own delay hides it
	Retrial bool             // an answer clears the record
	Failure *indexer.Failure // nil if the answer was of use
}

// Saw notes the block that came with a reply.
func (p *Page) Saw(id graph.IndexerID, block graph.Block, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.record(id)
	if block.Time.IsZero() && block.Number == r.seen.number {
		r.seen.at = instant.Of(now)
	} else {
		r.seen = sighting{block.Number, instant.Of(block.Time), instant.Of(now)}
	}
}

// AnsweredSince reports whether the indexer has answered any query since then.
func (p *Page) AnsweredSince(id graph.IndexerID, then time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.record(id).answeredAt > instant.Of(then)
}

// Record applies a result, and returns the reason of the indexer's trouble before it.
func (p *Page) Record(to *discovery.Indexer, result *Result, now time.Time) (before graph.Reason) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.record(to.ID)
	before = r.lastTrouble().Reason
	r.refusals.note(result, now)
	if f := result.Failure; f != nil && f.RetryAfter > 0 {
		r.quietUntil = instant.Of(now.Add(min(f.RetryAfter, longestQuiet)))
	}
	verdict := result.Verdict
	if verdict == Mishap && r.mishaps >= mishapCost*mishapRun {
		verdict = Failed
	}
	switch verdict {
	case Answered:
		r.answered(result, now)
		return before
	case Mishap:
		r.mishaps += mishapCost
		fallthrough
	case Blameless, Undecided:
		r.lastResortAt = 0 // it settled nothing, so the next request may try
		return before
	case Excused:
		r.history.Excused()
	case Unclear, Dubious, Contested:
		r.unanswered.add(verdict, result.Request.Caller)
	case Failed:
		r.history.Failed(now)
	case Unpaid:
		r.history.BackOff()
	}
	if r.trouble = new(result.Failure.Exclusion); r.troubleSince == 0 {
		r.troubleSince = instant.Of(now)
	}
	return before
}

func (r *record) answered(result *Result, now time.Time) {
	if result.Retrial {
		r.history.Forgive()
	}
	r.history.Answered(now, result.Latency)
	r.trouble, r.troubleSince, r.unanswered, r.mishaps = nil, 0, unanswered{}, max(r.mishaps, 1)-1
	if r.answeredAt.Age(now) > activeFor || result.Retrial {
		r.activeSince = instant.Of(now)
	}
	r.answeredAt = instant.Of(now)
}

// lastTrouble is empty if there has been none since an answer.
func (r *record) lastTrouble() graph.Exclusion {
	if r.trouble == nil {
		return graph.Exclusion{}
	}
	return *r.trouble
}

// unanswered is a run of requests for which the indexer or the query may be at
// fault. A long run backs the indexer off only for the callers that took part
// in it, so that bad queries cannot put it out of others' reach.
type unanswered struct {
	callers       Caller
	count, weight uint16
}

const longRun = 500

// The likelier that the indexer is at fault, the fewer requests make a long run.
var runWeights = map[Verdict]uint16{Unclear: 1, Dubious: longRun / 50, Contested: longRun / 5}

func (u *unanswered) add(verdict Verdict, who Caller) {
	u.callers |= who
	u.count, u.weight = min(u.count, math.MaxUint16-1)+1, min(u.weight+runWeights[verdict], longRun)
}

func (u *unanswered) holdsBack(who Caller) bool { return u.weight >= longRun && u.callers&who != 0 }
