package standing

import (
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/lib/instant"
	"graphgateway/selection"
)

const (
	// StaleAfter is how far behind a copy may be and still count as fresh.
	StaleAfter = 30 * time.Minute
	// replyLife is how long what came with a reply outweighs a later status, which
	// a stranger could flatter for free.
	replyLife = 30 * time.Second
	// ownStake gives an unpaid indexer, which has nothing to slash, the full factor.
	ownStake = 1e9
)

// Progress is the best evidence of where a copy is. The zero value is none.
type Progress struct {
	Block  graph.Block
	SeenAt time.Time
	Behind time.Duration // at SeenAt
	Head   *chain.Head   // of the copy's chain
}

// Known reports whether there is any evidence.
func (p *Progress) Known() bool { return p.Head != nil }

// Outlook is what to expect of one indexer for one request.
type Outlook struct {
	selection.Candidate // without Price and Behind, which depend on the query
	Progress            Progress
	// Late is when to hedge a request, and Overdue when to give it up.
	Late, Overdue time.Duration

	Unheard    bool // it has neither a status nor a recent answer
	BackingOff bool // it keeps failing everyone's requests, this caller's, or this one
	ProbeDue   bool // it is time to find out whether a poor record still holds
	AskedAt    instant.Instant
}

// Outlook estimates how an indexer would serve a request.
func (p *Page) Outlook(deployment *discovery.Deployment, indexing *discovery.Indexing, request Request, now time.Time) Outlook {
	p.mu.Lock()
	defer p.mu.Unlock()
	v := p.book.view(deployment, indexing, p.records.of(indexing.Indexer.ID), now)
	return v.outlook(request)
}

// view is a pair at one instant. It is valid while its page's mutex is held.
type view struct {
	deployment *discovery.Deployment
	indexing   *discovery.Indexing
	known      *record // nil without a recent query
	progress   Progress
	blamedAt   time.Time // zero unless a majority contradicts it
	now        time.Time
}

// sighting is a block that came with a reply.
type sighting struct {
	number   uint64
	made, at instant.Instant
}

// view merges a copy's status with its replies.
func (b *Book) view(deployment *discovery.Deployment, indexing *discovery.Indexing, known *record, now time.Time) view {
	v := view{deployment: deployment, indexing: indexing, known: known, now: now}
	var seen sighting
	if known != nil {
		seen = known.seen
	}
	if seen.at == 0 && indexing.ProbedAt.IsZero() {
		return v
	}
	head := b.Chain(deployment, indexing).Head()
	measure := func(block graph.Block, at time.Time) Progress {
		return Progress{block, at, head.Behind(block, at), head}
	}
	replied := graph.Block{Number: seen.number, Time: seen.made.Time(now)}
	if seen.at >= instant.Of(indexing.ProbedAt) {
		v.progress = measure(replied, seen.at.Time(now))
		return v
	}
	told := indexing.Latest()
	if told.Number == replied.Number && told.Time.IsZero() {
		told.Time = replied.Time
	}
	v.progress = measure(told, indexing.ProbedAt)
	if seen.at.Age(now) < replyLife && !indexing.Indexer.Own {
		v.progress.Behind = max(v.progress.Behind, head.Behind(replied, seen.at.Time(now)))
	}
	return v
}

func (v *view) unheard() bool {
	return v.indexing.Excluded != nil && (v.known == nil || v.known.trouble != nil || v.known.answeredAt.Age(v.now) > replyLife)
}

func (v *view) backingOff() bool { return v.known != nil && v.known.history.BackingOff() }

func (v *view) outlook(request Request) Outlook {
	known := v.known
	if known == nil {
		known = &record{}
	}
	o := Outlook{Progress: v.progress, Unheard: v.unheard(), AskedAt: known.askedAt}
	if o.StakeGRT = v.indexing.Indexer.Stake.GRT(); v.indexing.Indexer.Unpaid() {
		o.StakeGRT = ownStake
	}
	o.SuccessRate, o.Latency = known.history.Expect(v.now)
	o.Late, o.Overdue = known.history.Patience()
	o.BackingOff = known.history.BackingOff() || known.suspected(request) || known.quiet(v.now)
	o.ProbeDue = known.probeDue(request, v.now)
	return o
}
