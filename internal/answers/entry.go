package answers

import (
	"cmp"
	"container/list"
	"hash/maphash"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/dispatch"
)

const (
	longestLatest = 2 * time.Second
	finalLife     = 24 * time.Hour
)

// An aggregation with `current: include` changes later, whatever its block.
var readsCurrentBucket = regexp.MustCompile(`\bcurrent\b`)

// key has the quorum, since a quorum's answer may be to a pinned request.
type key struct {
	deployment graph.DeploymentID
	body       string
	quorum     int
}

// entry is an outcome for others to use. It does not change once they can see it.
type entry struct {
	key     key
	outcome *dispatch.Outcome
	// Its data was read between these two. Its age counts from the first.
	began, answered time.Time
	life            time.Duration
	final           bool
	head            uint64    // the newest block known when it was answered
	sources         []*source // of a final one
	contradicted    atomic.Bool

	// Under its shard's mutex.
	owner *owner
	place *list.Element
}

// setLife leaves it zero for what must not be kept.
func (c *call) setLife(e *entry, o *dispatch.Outcome) {
	if o.Err != nil || o.HasErrors || !o.HasData || o.DeploymentID != e.key.deployment {
		return
	}
	head := c.dispatcher.Head(c.resolved.Deployment)
	e.head, e.life = max(head.Number, o.Block), min(head.BlockTime, longestLatest)
	if c.opts.Latest != nil {
		e.life = *c.opts.Latest
	}
	// The indexer must have passed the block too, or it may still be on another fork.
	request, passed := c.resolved.Request, min(head.Number, o.Block)
	if blocks := request.Blocks; blocks.Latest || blocks.ByHash || !head.Paced || passed <= blocks.MaxExact {
		return
	}
	finalAfter, set := c.opts.FinalAfterByChain[c.resolved.Deployment.Chain]
	if !set {
		finalAfter = c.opts.FinalAfter
	}
	if head.Span(passed-request.Blocks.MaxExact) >= finalAfter && !readsCurrentBucket.MatchString(request.Query) {
		e.final, e.life, e.sources = true, finalLife, c.sources.of(o)
	}
}

// current reports whether the entry may still be given to anyone.
func (e *entry) current(head *chain.Head, now time.Time) bool {
	return now.Sub(e.began) < e.life && (e.final || head.Number <= e.head) && !e.contradicted.Load() &&
		!slices.ContainsFunc(e.sources, func(s *source) bool { return s.revoked.Load() })
}

func (e *entry) behind(now time.Time) time.Duration { return *e.outcome.Behind + now.Sub(e.answered) }

// owner is the caller's user where there is one, since a user can make many keys.
func (c *call) owner() uint64 {
	return maphash.String(c.seed, cmp.Or(c.query.Grant.User(), c.query.Grant.Key()))
}

// source is an indexer on a deployment. Once it is revoked its final answers are gone,
// even if the rule or the finding against it is lifted.
type source struct{ revoked atomic.Bool }

type pair struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

// sources are bounded by the network's pairs.
type sources struct {
	mu  sync.Mutex
	all map[pair]*source
}

func (s *sources) of(o *dispatch.Outcome) (found []*source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[pair]*source{}
	}
	for _, indexer := range o.Vouchers {
		p := pair{o.DeploymentID, indexer}
		if s.all[p] == nil {
			s.all[p] = &source{}
		}
		found = append(found, s.all[p])
	}
	return found
}

func (s *sources) sweep(trusts func(graph.DeploymentID, graph.IndexerID) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p, source := range s.all {
		if !trusts(p.deployment, p.indexer) {
			source.revoked.Store(true)
			delete(s.all, p)
		}
	}
}
