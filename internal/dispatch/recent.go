package dispatch

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
)

// Fate sorts recent requests. Each has a ring of its own, so that neither traffic
// nor a flood of refusals pushes a failure out.
type Fate string

// The fates.
const (
	FateAnswered Fate = "answered"
	FateFailed   Fate = "failed"  // by the fault of the gateway or its indexers
	FateRefused  Fate = "refused" // for its key, a limit or the client's mistake
)

// The bounds of what is remembered.
const (
	keptAnswered = 16384
	keptFailed   = 2048
	keptRefused  = 4096

	keptAttempts = 16
	keptExcluded = 16
	keptText     = 512 // bytes of each of a request's texts
)

func fateOf(err *Error) Fate {
	switch {
	case err == nil:
		return FateAnswered
	case !err.mistake && (err.Code == CodeNoIndexers || err.Code == CodeBadIndexers || err.Code == CodeNoQuorum || err.Code == CodeInternal):
		return FateFailed
	}
	return FateRefused
}

// The texts of a memo.
const (
	textID = iota
	textClientID
	textTraceParent
	textKeyID
	textKeyName
	textSelector
	textMessage
	textQuery
	textCount
)

// memo is what is remembered of a request. It copies what the client sent, since a
// piece of a string keeps all of it alive, and its memory serves the next request.
type memo struct {
	at         time.Time
	took       time.Duration
	code       Code
	cache      CacheStatus
	deployment graph.DeploymentID // zero if none was found
	attempts   []attemptMemo
	excluded   []ExclusionTrace

	texts []byte
	ends  [textCount]uint16
}

type attemptMemo struct {
	indexer     graph.IndexerID
	won, probe  bool
	start, took time.Duration
	fee         graph.Wei
	failure     *graph.Exclusion // nil for an answer
}

func (m *memo) text(which int) []byte {
	if which == 0 {
		return m.texts[:m.ends[0]]
	}
	return m.texts[m.ends[which-1]:m.ends[which]]
}

func (m *memo) setTexts(q *Query, err *Error) {
	texts := [textCount]string{textID: q.ID, textClientID: q.Client.RequestID, textTraceParent: q.Client.TraceParent, textSelector: q.Target.Text}
	if q.Grant != nil {
		texts[textKeyID], texts[textKeyName] = q.Grant.ID(), q.Grant.Name()
	}
	if err != nil {
		texts[textMessage] = err.Message
	}
	var unread []byte // stands in for the query, which is the last text
	switch {
	case q.Request != nil:
		texts[textQuery] = q.Request.Query
	case q.Params != nil:
		texts[textQuery] = q.Params.Get("query")
	default:
		unread = q.Body[:min(len(q.Body), keptText)]
	}
	size := len(unread)
	for i, text := range texts {
		texts[i] = text[:min(len(text), keptText)]
		size += len(texts[i])
	}
	m.texts = slices.Grow(m.texts[:0], size)
	for i, text := range texts {
		m.texts = append(m.texts, text...)
		m.ends[i] = uint16(len(m.texts))
	}
	m.texts = append(m.texts, unread...)
	m.ends[textQuery] = uint16(len(m.texts))
}

// ring holds the latest memos. Writers share only a counter: each locks its own slot.
type ring struct {
	fate    Fate
	written atomic.Uint64
	slots   []slot
}

type slot struct {
	mu   sync.Mutex
	memo *memo // nil until it is first used
}

// each visits the memos, newest first, until visit returns false.
func (r *ring) each(visit func(*memo) bool) {
	written, size := r.written.Load(), uint64(len(r.slots))
	for back := range min(written, size) {
		s := &r.slots[(written-1-back)%size]
		s.mu.Lock()
		more := s.memo == nil || visit(s.memo)
		s.mu.Unlock()
		if !more {
			return
		}
	}
}

// recent remembers the latest requests.
type recent struct{ answered, failed, refused ring }

func newRecent() *recent {
	return &recent{
		answered: ring{fate: FateAnswered, slots: make([]slot, keptAnswered)},
		failed:   ring{fate: FateFailed, slots: make([]slot, keptFailed)},
		refused:  ring{fate: FateRefused, slots: make([]slot, keptRefused)},
	}
}

func (r *recent) of(fate Fate) *ring {
	switch fate {
	case FateFailed:
		return &r.failed
	case FateRefused:
		return &r.refused
	}
	return &r.answered
}

// ending is how a request ended.
type ending struct {
	err        *Error
	took       time.Duration
	deployment graph.DeploymentID
	attempts   []*attempt
	winner     *attempt
}

// keep is on every query's path. It formats nothing, and once its ring has gone
// round it allocates only for a request larger than its slot's earlier ones.
func (r *recent) keep(q *Query, end ending) {
	ring := r.of(fateOf(end.err))
	s := &ring.slots[(ring.written.Add(1)-1)%uint64(len(ring.slots))]
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.memo == nil {
		s.memo = new(memo)
	}
	m := s.memo
	*m = memo{at: q.Received, took: end.took, cache: q.Cache, deployment: end.deployment, attempts: m.attempts[:0], excluded: m.excluded[:0], texts: m.texts}
	m.setTexts(q, end.err)
	m.attempts = slices.Grow(m.attempts, min(len(end.attempts), keptAttempts))
	for i, a := range end.attempts {
		if i < keptAttempts || a == end.winner {
			m.attempts = append(m.attempts, a.memo(q.Received, a == end.winner))
		}
	}
	if end.err != nil {
		m.code = end.err.Code
		for _, e := range end.err.Indexers[:min(len(end.err.Indexers), keptExcluded)] {
			m.excluded = append(m.excluded, ExclusionTrace{e.Indexer, e.Reason})
		}
	}
}

func (a *attempt) memo(received time.Time, won bool) attemptMemo {
	m := attemptMemo{indexer: a.indexing.Indexer.ID, start: a.startedAt.Sub(received), fee: a.fee, won: won, probe: a.probe}
	switch {
	case !a.ended || a.answer == nil && a.failure == nil: // only after a panic
		m.failure = &graph.Exclusion{Reason: graph.ReasonInternal, Detail: "outcome unknown"}
	case a.failure != nil:
		m.took, m.failure = a.latency, new(a.failure.Exclusion)
	default:
		m.took = a.latency
	}
	return m
}
