// Package monotonic keeps a key's answers for a deployment from going back in time.
//
// Each account and deployment has a floor: the newest block that it was answered at.
// A query for the latest block must meet the floor, and its answer raises it.
//
// Invariants:
//   - A floor is lowered only to the block of an answer, and only if every indexer
//     that may be asked lacks the floor's block, or searches have failed it for 30 s.
//   - A client's own conditions are never relaxed.
//   - One indexer's claims cannot keep the others from a key's traffic for long.
//   - No query waits for Redis, and a key that is not monotonic passes straight through.
package monotonic

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/redis/go-redis/v9"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/standing"
)

// Resolver is the part of dispatch.Dispatcher that tells what a query is for.
type Resolver interface {
	Resolve(*dispatch.Query) (*dispatch.Resolved, *dispatch.Error)
	Head(*discovery.Deployment) *chain.Head
}

// Options are a Service's parts.
type Options struct {
	// Serve answers a query, and must honour its Wishes.MinBlock.
	Serve    func(context.Context, *dispatch.Query) *dispatch.Outcome
	Resolver Resolver

	// Redis shares the floors between replicas, and Run closes it; nil keeps them local.
	Redis redis.UniversalClient

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Service serves queries under their keys' floors. It is safe for concurrent use.
type Service struct {
	opts    Options
	floors  *table
	sharer  *sharer // nil without Redis
	lowered prometheus.Counter
}

// New returns a Service. Run shares its floors.
func New(opts Options) *Service {
	s := &Service{opts: opts, floors: newTable(maxFloors, opts.Redis != nil)}
	s.lowered = promauto.With(opts.Metrics).NewCounter(prometheus.CounterOpts{
		Name: "gw_monotonic_lowered_total", Help: "Times that a monotonic key was answered at an older block, since no indexer had the newer one.",
	})
	if opts.Redis != nil {
		s.sharer = newSharer(s.floors, opts)
	}
	return s
}

// Run exchanges floors with the other replicas until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	if s.sharer != nil {
		s.sharer.run(ctx)
	}
	return nil
}

// Serve answers a query. The caller must Close the outcome.
func (s *Service) Serve(ctx context.Context, q *dispatch.Query) *dispatch.Outcome {
	// To ask one indexer is to ask where that one is.
	if !q.Grant.Monotonic() || q.Target.Indexer != nil {
		return s.opts.Serve(ctx, q)
	}
	target, refusal := s.opts.Resolver.Resolve(q)
	if refusal != nil || !target.Request.Blocks.Latest {
		return s.opts.Serve(ctx, q)
	}
	r := read{Service: s, query: q, target: target}
	r.run(ctx)
	r.outcome.Life = 0 // a browser's copy could be shown after a newer answer
	return r.outcome
}

// read is one query of a monotonic key, which may take several searches.
type read struct {
	*Service
	query   *dispatch.Query
	target  *dispatch.Resolved
	outcome *dispatch.Outcome // of the last search
}

func (r *read) key(deployment graph.DeploymentID) key {
	return key{r.query.Grant.Account(), deployment}
}

func (r *read) run(ctx context.Context) {
	likely := r.key(r.target.Deployment.ID)
	floor, benched := r.floors.begin(likely, r.target.Head, time.Now())
	if len(r.target.Deployment.Indexings) < 2 || r.query.Quorum() > 0 {
		benched = nil // there is nobody else, or nobody answers alone
	}
	r.ask(ctx, floor.block, benched)
	if benched != nil && r.unanswered() && ctx.Err() == nil {
		r.ask(ctx, floor.block, nil)
		r.floors.recall(likely, r.outcome.Err == nil, time.Now())
	}
	r.settle(ctx, likely, floor)

	// The answer may be from another version of the subgraph, which has a floor of its own.
	if served := r.key(r.outcome.DeploymentID); served != likely && r.outcome.Err == nil {
		if floor := r.floors.get(served); r.below(floor) {
			r.ask(ctx, floor.block, nil)
			r.settle(ctx, served, floor)
		}
	}
	if block := r.block(); block > 0 {
		r.floors.raise(r.key(r.outcome.DeploymentID), block, r.outcome.Vouchers, time.Now())
	}
}

// ask replaces the outcome with that of a new search.
func (r *read) ask(ctx context.Context, floor uint64, without *graph.IndexerID) {
	q := *r.query
	q.Wishes.MinBlock = max(q.Wishes.MinBlock, floor)
	if without != nil {
		q.Wishes.Excluded = append(slices.Clip(q.Wishes.Excluded), *without)
	}
	var paid []dispatch.Receipt
	if r.outcome != nil {
		paid = r.outcome.Receipts
		r.outcome.Close()
	}
	if r.outcome = r.opts.Serve(ctx, &q); len(paid) > 0 {
		r.outcome.Receipts = slices.Concat(paid, r.outcome.Receipts)
	}
}

// settle asks again without a floor that has failed the search and is out of reach.
// The floor gives way only to an answer, so a query that fails anyway cannot move it.
func (r *read) settle(ctx context.Context, k key, floor floor) {
	blocks := r.target.Request.Blocks
	if !r.unanswered() || ctx.Err() != nil || floor.block <= max(r.query.Wishes.MinBlock, blocks.AtLeast, blocks.MaxExact) {
		return
	}
	some, all := lacking(r.outcome.Err)
	if k.deployment != r.outcome.DeploymentID {
		some, all = true, false // the failure tells of another version's indexers
	}
	if !some || !all && r.floors.missed(k, time.Now()) < patience {
		return
	}
	r.ask(ctx, 0, nil)
	if r.outcome.DeploymentID == k.deployment && r.below(floor) && r.floors.lower(k, floor, r.block(), time.Now()) {
		r.lowered.Inc()
		r.opts.Logger.Info("a monotonic key goes back, since no indexer has its block",
			"request_id", r.query.ID, "deployment", k.deployment.String(), "from", floor.block, "to", r.block())
	}
}

// unanswered reports whether indexers were sought, in vain.
func (r *read) unanswered() bool { return r.outcome.Err != nil && len(r.outcome.Err.Indexers) > 0 }

func (r *read) below(floor floor) bool { return r.block() > 0 && r.outcome.Block < floor.block }

// block returns the block that later answers must meet, or 0 if the outcome names none.
func (r *read) block() uint64 {
	o := r.outcome
	if o.Err != nil {
		return 0
	}
	// A block is its indexer's unsigned word. The head is the second highest claim, so
	// whoever gave the same answer had reached no further.
	head := r.opts.Resolver.Head(r.target.Deployment)
	agreed := len(o.Vouchers) > 1 && o.PinnedBlock == 0
	if agreed || o.Indexed == nil && !head.Corroborates(o.Block, time.Now()) {
		return min(o.Block, head.Number)
	}
	return o.Block
}

// lacking reports whether some indexers lack the block, and whether all that may be
// asked do. One that the client excluded may have it, and other callers share the floor.
func lacking(failure *dispatch.Error) (some, all bool) {
	all = true
	for _, e := range failure.Indexers {
		switch {
		case e.Reason == graph.ReasonMissingBlock:
			some = true
		case standing.ExcludedStatus(e.Reason) != standing.StatusBlocked:
			all = false
		}
	}
	return some, all
}
