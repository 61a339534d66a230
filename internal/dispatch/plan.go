package dispatch

import (
	"fmt"
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/agora"
	"graphgateway/internal/chain"
	"graphgateway/internal/graphql"
	"graphgateway/selection"
)

// plan is everything known about a query before an indexer is asked.
type plan struct {
	resolved
	request *graphql.Request
	caller  caller
	wishes  Wishes
	pinned  bool   // to one indexer
	needed  uint64 // the highest block that an answer must have reached

	route   *route
	chain   *chain.Chain
	budget  *budget
	terms   selection.Terms
	pricing *agora.Cache
	costed  *agora.Query
	// Indexers often share a model, and then its price for this query.
	lastModel *discovery.CostModel
	lastPrice *graph.Wei

	candidates []candidate // sorted by indexer
}

// doubts rank candidates: all with fewer, or lesser, doubts are asked first.
type doubts uint8

const (
	doubtPaid       doubts = 1 << iota // not an own indexer
	doubtProgress                      // paused, or a little short of what is wanted
	doubtPrice                         // above the budget
	doubtBackingOff                    // keeps failing
	doubtStale                         // over staleAfter behind
)

// candidate is one indexer's prospects for one query.
type candidate struct {
	selection.Candidate
	indexing *discovery.Indexing
	progress sighting
	doubts   doubts
	probeDue bool

	late, overdue time.Duration

	// excluded is why it is not asked, or why it gave no answer when it was.
	excluded *graph.Exclusion
	says     string    // what came with that
	waiting  bool      // to be asked
	retryAt  time.Time // when it is waiting again, for a block that it lacked
	// A second request is made at most once after a time-out and once after a refresh.
	abandoned, refreshed bool
	asked                bool
}

func (c *candidate) id() graph.IndexerID { return c.indexing.Indexer.ID }

func (c *candidate) exclude(reason graph.Reason, detail string) {
	c.excluded, c.waiting = &graph.Exclusion{Reason: reason, Detail: detail}, false
}

func (d *Dispatcher) prepare(q *Query) (*plan, *Error) {
	now := time.Now()
	target, refusal := d.resolve(q.Target, q.Grant, now)
	if refusal != nil {
		return nil, refusal
	}
	request, refusal := d.parse(q)
	if refusal != nil {
		return nil, refusal
	}
	if blocks := request.Blocks; blocks.Exact && blocks.MinExact < target.StartBlock {
		// The prefix comes twice, and clients match on that.
		return nil, BadQuery(fmt.Sprintf("bad query: requested block %d, before minimum `startBlock` of manifest %d",
			blocks.MinExact, target.StartBlock))
	}
	if d.currentBudget().wei.IsZero() && !slices.ContainsFunc(target.Indexings, func(i *discovery.Indexing) bool { return i.Indexer.Own }) {
		return nil, Overloaded("the gateway has not read the exchange rate yet")
	}
	return d.plan(target, request, q, now), nil
}

func (d *Dispatcher) parse(q *Query) (request *graphql.Request, refusal *Error) {
	var err error
	if q.Params != nil {
		request, err = d.opts.Parser.Get(q.Params)
	} else {
		request, err = d.opts.Parser.Post(q.ContentType, q.Body)
	}
	if err != nil {
		refusal = BadQuery(err.Error())
		refusal.Cause = err
	}
	return request, refusal
}

func (d *Dispatcher) plan(target resolved, request *graphql.Request, q *Query, now time.Time) *plan {
	route := d.routes.get(target.ID, now)
	p := &plan{
		resolved: target,
		request:  request,
		caller:   d.callerOf(q.Grant),
		wishes:   q.Wishes,
		pinned:   q.Target.Indexer != nil,
		needed:   max(request.Blocks.MaxExact, request.Blocks.AtLeast, q.Wishes.MinBlock),
		route:    route,
		chain:    d.opts.Chains.Chain(target.Chain),
		budget:   d.currentBudget(),
		pricing:  d.pricing,
		costed:   d.pricing.Query(request.Query, request.Variables),
	}
	p.terms = d.floor.Terms(p.budget.wei)
	indexings := target.Indexings
	if p.pinned {
		indexings = []*discovery.Indexing{target.Indexing(*q.Target.Indexer)}
		p.terms.Floor = p.terms.Budget
	}
	p.candidates = make([]candidate, len(indexings))
	head := p.chain.Head()
	route.mu.Lock()
	route.usedAt = now
	for i, indexing := range indexings {
		p.candidates[i].recall(indexing, route.pairs.of(indexing.Indexer.ID), p.caller, head, now)
	}
	route.mu.Unlock()
	for i := range p.candidates {
		p.assess(&p.candidates[i], head, now)
	}
	return p
}

// recall copies what the route knows. The caller holds its mutex; known may be nil.
func (c *candidate) recall(indexing *discovery.Indexing, known *pair, who caller, head *chain.Head, now time.Time) {
	if known == nil {
		known = &pair{}
	}
	c.indexing, c.waiting = indexing, true
	if c.StakeGRT = indexing.Indexer.Stake.GRT(); indexing.Indexer.Own {
		c.StakeGRT = ownStake
	}
	c.progress = known.progress(indexing, head, now)
	c.SuccessRate, c.Latency = known.history.Expect(now)
	c.late, c.overdue = known.history.Patience()
	c.probeDue = known.probeDue(who, now)
	if known.backingOff(who) {
		c.doubts |= doubtBackingOff
	}
}

// assess prices the candidate, and excludes it or notes the doubts about it.
func (p *plan) assess(c *candidate, head *chain.Head, now time.Time) {
	indexer := c.indexing.Indexer
	switch {
	case c.indexing.Excluded != nil:
		c.excluded, c.waiting = c.indexing.Excluded, false
		return
	case slices.Contains(p.wishes.Excluded, indexer.ID):
		c.exclude(graph.ReasonExcluded, "excluded by the request")
		return
	case indexer.Own:
	case p.budget.wei.IsZero():
		c.exclude(graph.ReasonInternal, "no exchange rate yet")
		return
	default:
		c.doubts |= doubtPaid
		p.price(c)
	}
	if p.request.Blocks.Latest {
		c.Behind = c.progress.behind
	}
	if !p.pinned {
		p.assessFreshness(c)
		p.assessBlocks(c, head, now)
	}
}

// ownStake gives an own indexer, which has nothing to slash, the full factor.
const ownStake = 1e9

func (p *plan) price(c *candidate) {
	if cost := c.indexing.Cost; cost != p.lastModel || p.lastPrice == nil {
		var model *agora.Model
		if cost != nil {
			model = p.pricing.Model(cost.Model, cost.Globals)
		}
		p.lastModel, p.lastPrice = cost, new(model.MinimumFee(p.costed))
	}
	c.Price = *p.lastPrice
	c.doubts &^= doubtPrice
	if c.Price.Cmp(p.terms.Budget) > 0 {
		c.doubts |= doubtPrice
	}
}

// progressSlack allows for an indexer having moved on since we last heard.
const progressSlack = time.Minute

func (p *plan) assessFreshness(c *candidate) {
	if limit := p.wishes.MaxBehind; limit != nil && c.progress.behind > *limit {
		c.doubts |= doubtProgress
		if c.progress.behind-progressSlack > *limit {
			c.exclude(graph.ReasonTooFarBehind, "")
		}
	}
	if !p.request.Blocks.Latest {
		return
	}
	if c.Behind > staleAfter {
		c.doubts |= doubtStale
	}
	switch c.indexing.Health {
	case discovery.Failed:
		c.exclude(graph.ReasonFailed, "deployment failed")
	case discovery.Paused:
		c.doubts |= doubtProgress
	case discovery.Healthy:
	}
}

func (p *plan) assessBlocks(c *candidate, head *chain.Head, now time.Time) {
	latest := c.progress.block
	if blocks := p.request.Blocks; blocks.Exact && blocks.MinExact < c.indexing.EarliestBlock {
		c.exclude(graph.ReasonMissingBlock, missingBlock(blocks.MinExact, latest))
		return
	}
	if p.needed <= latest {
		return
	}
	// short is how long after the sighting it should reach the block.
	short, since := head.Span(p.needed-latest), c.progress.at.Age(now)
	switch {
	case c.indexing.Health != discovery.Healthy || short > since+max(progressSlack, head.BlockTime):
		c.exclude(graph.ReasonMissingBlock, missingBlock(p.needed, latest))
	case short > since+head.BlockTime && short > since+time.Second:
		c.doubts |= doubtProgress
	}
}

func missingBlock(missing, latest uint64) string {
	return fmt.Sprintf("missing block: %d, latest: %d", missing, latest)
}
