package dispatch

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/graphql"
)

// CacheStatus says where an answer came from. It is empty without a cache.
type CacheStatus string

// The statuses.
const (
	CacheHit    CacheStatus = "hit"
	CacheMerged CacheStatus = "merged" // with another client's search
	CacheMiss   CacheStatus = "miss"
	CacheBypass CacheStatus = "bypass"
)

// Resolved is what a query is for.
type Resolved struct {
	Deployment *discovery.Deployment // the version that will probably serve it
	Request    *graphql.Request
	Head       *chain.Head

	target resolved
}

// Resolve checks a query's target against its key and sets q.Request. It asks nobody
// and reports nothing, so a caller that gets a refusal may leave that to Serve.
func (d *Dispatcher) Resolve(q *Query) (*Resolved, *Error) {
	target, refusal := d.read(q, time.Now())
	if refusal != nil {
		return nil, refusal
	}
	return &Resolved{target.Deployment, q.Request, d.opts.Book.Head(target.Deployment), target}, nil
}

// MayGoTo reports whether the query's own search could end at a version.
func (r *Resolved) MayGoTo(id graph.DeploymentID) bool {
	return r.Deployment.ID == id || slices.ContainsFunc(r.target.tried, func(d *discovery.Deployment) bool { return d.ID == id })
}

// Trusts reports whether an indexer still serves a deployment, with no rule or finding against it.
func (d *Dispatcher) Trusts(id graph.DeploymentID, indexer graph.IndexerID) bool {
	deployment := d.opts.Discovery.Snapshot().Deployment(id)
	if deployment == nil {
		return false
	}
	indexing := deployment.Indexing(indexer)
	return indexing != nil && !indexing.Barred() && !d.opts.Book.Peek(id).Disagrees(indexer)
}

// Shared returns a copy that outlives Close, and holds nothing of the caller.
func (o *Outcome) Shared() *Outcome {
	shared := *o
	shared.Body, shared.Receipts, shared.search = bytes.Clone(o.Body), nil, nil
	return &shared
}

// Reused counts an outcome that cost no fee as a query of q's key. It refuses, and counts
// nothing, if the key's quota is used up, or its cap would have kept the answer's indexer from being paid.
func (d *Dispatcher) Reused(q *Query, o *Outcome) *Error {
	if err := q.Grant.Begin(); err != nil {
		return AuthError(err)
	}
	if o.Fee > 0 {
		if err := q.Grant.Reserve(o.Fee); err != nil {
			q.Grant.Abandon()
			return AuthError(err)
		}
	}
	took := time.Since(q.Received)
	record := d.newRecord(q, o.DeploymentID, took)
	record.Subgraph = cmp.Or(q.subgraph, q.Target.Subgraph)
	if q.Request != nil {
		record.RequestBytes = len(q.Request.Query)
	}
	if o.Err != nil {
		record.Result = o.Err.Message
	} else {
		record.ResponseBytes = new(len(o.Body))
	}
	d.opts.Exporter.Query(record)
	d.settle(q, o.DeploymentID, o.Err != nil, o.Fee, 0)
	d.metrics.countQuery(o.Err, took)
	d.recent.keep(q, ending{err: o.Err, took: took, deployment: o.DeploymentID})
	d.logQuery(q, record, took, graph.Wei{})
	return nil
}

// contradicted reports whether an answer of the same block or a newer one differs from the winner's.
func (s *search) contradicted() bool {
	w := s.winner
	return w != nil && slices.ContainsFunc(s.attempts, func(a *attempt) bool {
		return a.ended && a.answer != nil && a.answer.HasData && a.wording == w.wording && a.candidate.version == w.candidate.version &&
			(a.latest >= w.latest || !s.request.Blocks.Latest) && !bytes.Equal(a.answer.Body, w.answer.Body)
	})
}
