// Package answers stands in front of dispatch, so that one paid answer can serve many.
//
// Invariants:
//   - An answer is reused only for the same deployment and the same bytes, so its
//     attestation still verifies, and only for a caller who could have been given it
//     directly within the age that it states.
//   - Nothing of one caller reaches another, and no caller chooses whose answer others get.
//   - A reused answer costs no fee, and is counted and exported as a query.
//   - Memory is bounded by bytes, and whoever holds the most is the one to lose some.
package answers

import (
	"context"
	"hash/maphash"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

// Options are a Service's parts and limits.
type Options struct {
	Dispatcher *dispatch.Dispatcher
	Cache      *CacheOptions // nil: every query goes straight to the Dispatcher
	Metrics    prometheus.Registerer
}

// CacheOptions bound what is kept, and for how long.
type CacheOptions struct {
	MaxBytes int64
	// Latest is the life of an answer that may yet change. nil is one block time, at most 2 s.
	Latest            *time.Duration
	FinalAfter        time.Duration
	FinalAfterByChain map[string]time.Duration
}

// Service serves queries. It is safe for concurrent use.
type Service struct {
	dispatcher *dispatch.Dispatcher
	opts       *CacheOptions
	seed       maphash.Seed
	shards     []shard
	sources    sources
	counts     counts
}

// New returns a Service. Run frees what has expired.
func New(opts Options) *Service {
	s := &Service{dispatcher: opts.Dispatcher, opts: opts.Cache, seed: maphash.MakeSeed()}
	if s.opts != nil {
		s.shards = newShards(s.opts.MaxBytes)
	}
	s.register(opts.Metrics)
	return s
}

// Run sweeps the cache until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	if s.opts == nil {
		return nil
	}
	second := time.NewTicker(time.Second)
	defer second.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-second.C:
			s.sources.sweep(s.dispatcher.Trusts)
			for i := range s.shards {
				s.shards[i].sweep(now)
			}
		}
	}
}

// Resolve is the Dispatcher's.
func (s *Service) Resolve(q *dispatch.Query) (*dispatch.Resolved, *dispatch.Error) {
	return s.dispatcher.Resolve(q)
}

// Serve answers a query as the Dispatcher does. The caller must Close the outcome.
func (s *Service) Serve(ctx context.Context, q *dispatch.Query) *dispatch.Outcome {
	if s.opts == nil {
		return s.dispatcher.Serve(ctx, q)
	}
	r, refusal := s.dispatcher.Resolve(q)
	if refusal != nil {
		return s.dispatcher.Serve(ctx, q) // which reports it
	}
	if q.Wishes.NoStore || q.Target.Indexer != nil {
		return s.ask(ctx, q, dispatch.CacheBypass)
	}
	c := &call{Service: s, query: q, resolved: r, shard: &s.shards[maphash.Bytes(s.seed, r.Request.Body)%uint64(len(s.shards))]}
	if e := c.shard.get(r.Deployment.ID, r.Request.Body, q.Quorum()); e != nil && !q.Wishes.NoCache {
		if now := time.Now(); e.current(r.Head, now) && c.trusts(e) && c.accepts(e, now) {
			if outcome := c.reuse(e, dispatch.CacheHit, now); outcome != nil {
				return outcome
			}
		}
	}
	return c.merge(ctx)
}

func (s *Service) ask(ctx context.Context, q *dispatch.Query, status dispatch.CacheStatus) *dispatch.Outcome {
	q.Cache = status
	s.counts.add(status)
	outcome := s.dispatcher.Serve(ctx, q)
	outcome.Cache = status
	return outcome
}

// call is one query's way through the cache.
type call struct {
	*Service
	query    *dispatch.Query
	resolved *dispatch.Resolved
	shard    *shard
}

func (c *call) trusts(e *entry) bool {
	for _, indexer := range e.outcome.Vouchers {
		if !c.dispatcher.Trusts(e.outcome.DeploymentID, indexer) {
			return false
		}
	}
	return true
}

// accepts holds an answer to all that the caller's own search would have had to meet.
func (c *call) accepts(e *entry, now time.Time) bool {
	o, wishes := e.outcome, &c.query.Wishes
	names := func(list []graph.IndexerID) bool {
		return slices.ContainsFunc(o.Vouchers, func(id graph.IndexerID) bool { return slices.Contains(list, id) })
	}
	return o.Block >= wishes.MinBlock && !names(wishes.Excluded) && (len(wishes.Preferred) == 0 || names(wishes.Preferred)) &&
		(wishes.MaxAge == nil || now.Sub(e.began) <= *wishes.MaxAge) &&
		(wishes.MaxBehind == nil || o.Behind != nil && e.behind(now).Truncate(time.Second) <= *wishes.MaxBehind)
}

// reuse returns nil if the caller's key is at its cap, which its own search will tell it.
func (c *call) reuse(e *entry, status dispatch.CacheStatus, now time.Time) *dispatch.Outcome {
	o := *e.outcome
	o.Cache, o.Age, o.Life = status, now.Sub(e.began), e.life
	if o.Behind != nil {
		o.Behind = new(e.behind(now))
	}
	if c.query.Cache = status; c.dispatcher.Reused(c.query, &o) != nil {
		return nil
	}
	c.counts.add(status)
	c.counts.saved.Add(uint64(o.Fees))
	return &o
}
