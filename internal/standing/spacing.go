package standing

import (
	"hash/maphash"
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/lib/instant"
)

const (
	// lastResortEvery spaces the paid requests that will probably fail.
	lastResortEvery = 2 * time.Second
	// suspectProbeEvery spaces the probes of an indexer that only some requests find at fault.
	suspectProbeEvery = 20 * time.Second
	// A refusal stands for later requests once it has been given so many times in a row.
	refusalsToStand = 3
	keptRefusals    = 32
	refusalLife     = time.Minute
)

// Caller is one bit that stands for an API key or a payer. Zero is nobody.
type Caller uint64

// Caller returns the bit of a key and its user.
func (b *Book) Caller(key, user string) Caller {
	return 1 << (maphash.Comparable(b.seed, [2]string{key, user}) % 64)
}

// Request is a query as far as a record cares.
type Request struct {
	Caller Caller
	Hash   uint64 // equal for queries that an indexer would treat alike
	// Stretch is what the query asks beyond the indexer's status, if anything.
	Stretch Stretch
	// Pinned requests name their indexer, so they are neither spaced nor remembered.
	Pinned bool
}

// Stretch is a demand that an indexer is not expected to meet. One that fails a
// stretch also fails those of the same kind with a higher degree.
type Stretch struct {
	Kind   StretchKind
	Degree int64
}

// StretchKind is what a Stretch asks for.
type StretchKind uint8

// The kinds of Stretch. Zero is none.
const (
	NewerBlock StretchKind = iota + 1
	OlderBlock
	LessLag
)

// Reason is that of a reply which fails the stretch.
func (k StretchKind) Reason() graph.Reason {
	if k == LessLag {
		return graph.ReasonTooFarBehind
	}
	return graph.ReasonMissingBlock
}

// Admit gives a request its turn with an indexer, or returns the recent reply
// that stands for it. Own indexers cost nothing, so only their Retry-After does.
// A retrial is a request whose answer should clear the indexer's record.
func (p *Page) Admit(to *discovery.Indexer, request Request, again bool, now time.Time) (retrial bool, refusal *indexer.Failure) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.record(to.ID)
	if request.Pinned {
		r.askedAt = instant.Of(now)
		return r.history.BackingOff(), nil
	}
	spaced := !to.Own && !again
	lastResort := r.history.BackingOff() || r.unanswered.holdsBack(request.Caller)
	if r.quiet(now) || spaced && lastResort && r.lastResortAt.Age(now) < lastResortEvery {
		detail := "backing off after " + r.lastTrouble().Error()
		return false, &indexer.Failure{Exclusion: graph.Exclusion{Reason: graph.ReasonBackingOff, Detail: detail}}
	}
	if spaced {
		if refusal := r.refusals.standing(request, now); refusal != nil {
			return false, refusal
		}
	}
	if r.askedAt = instant.Of(now); lastResort {
		r.lastResortAt = r.askedAt
	}
	// Suspect requests must not use up everyone's probes.
	if !r.suspected(request) {
		r.history.Asked(now)
	}
	return r.history.BackingOff(), nil
}

// ProbeTurn counts a query, and reports whether spacing of them have passed since
// the last one that carried a probe.
func (p *Page) ProbeTurn(spacing int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sinceProbe++
	return p.sinceProbe >= spacing
}

// TakeProbe uses the turn for an indexer, unless another query has just done so.
func (p *Page) TakeProbe(id graph.IndexerID, request Request, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.records.of(id); r != nil && !r.probeDue(request, now) {
		return false
	}
	p.sinceProbe = 0
	return true
}

// suspected reports whether this caller or this request has found the indexer at
// fault, in ways that prove nothing to others.
func (r *record) suspected(request Request) bool {
	if r.unanswered.holdsBack(request.Caller) {
		return true
	}
	i := r.refusals.index(request.Hash, 0)
	return i >= 0 && !r.refusals[i].failure.Lasting
}

// quiet reports whether the indexer's Retry-After still holds.
func (r *record) quiet(now time.Time) bool { return instant.Of(now) < r.quietUntil }

func (r *record) probeDue(request Request, now time.Time) bool {
	return r.history.ProbeDue(now) && !r.quiet(now) &&
		(!r.suspected(request) || r.askedAt.Age(now) >= suspectProbeEvery)
}

// refusal is a failure that may be down to one request, or to one kind of stretch.
type refusal struct {
	hash    uint64 // zero for a stretch
	stretch Stretch
	times   int
	at      instant.Instant
	failure *indexer.Failure
}

// refusals are the newest last.
type refusals []refusal

func (all refusals) index(hash uint64, kind StretchKind) int {
	return slices.IndexFunc(all, func(r refusal) bool { return r.hash == hash && r.stretch.Kind == kind })
}

// covers reports whether an indexer that gave the refusal would give it to request too.
func (r *refusal) covers(request Request) bool {
	if r.stretch.Kind == 0 {
		return r.hash == request.Hash
	}
	return r.stretch.Kind == request.Stretch.Kind && r.stretch.Degree <= request.Stretch.Degree
}

// standing returns the refusal that stands for a request, or lets the request test it.
func (all refusals) standing(request Request, now time.Time) *indexer.Failure {
	for i := range all {
		if r := &all[i]; r.times >= refusalsToStand && r.covers(request) {
			if r.at.Age(now) < lastResortEvery {
				return r.failure
			}
			r.at = instant.Of(now)
		}
	}
	return nil
}

func (all *refusals) note(result *Result, now time.Time) {
	request, f := result.Request, result.Failure
	entry := refusal{times: 1, at: instant.Of(now), failure: f}
	switch {
	case f == nil:
		*all = slices.DeleteFunc(*all, func(r refusal) bool { return r.covers(request) })
		return
	case request.Pinned:
		return
	case request.Stretch.Kind != 0 && request.Stretch.Kind.Reason() == f.Reason:
		entry.stretch = request.Stretch
	case f.Lasting, result.Verdict == Unclear, result.Verdict == Contested:
		entry.hash = request.Hash
	default:
		return
	}
	if f.Verbatim != nil {
		entry.failure = &indexer.Failure{Lasting: f.Lasting} // an own indexer's never stands, so its body need not be kept
	}
	if i := all.index(entry.hash, entry.stretch.Kind); i >= 0 {
		entry.times += (*all)[i].times
		*all = slices.Delete(*all, i, i+1)
	} else if len(*all) == keptRefusals {
		*all = slices.Delete(*all, 0, 1)
	}
	*all = append(*all, entry)
}

func (all *refusals) prune(now time.Time) {
	if *all = slices.DeleteFunc(*all, func(r refusal) bool { return r.at.Age(now) > refusalLife }); len(*all) == 0 {
		*all = nil
	}
}
