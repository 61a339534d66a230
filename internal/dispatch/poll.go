package dispatch

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/graphql"
	"graphgateway/selection"
)

// AuditUser is the user, and the key, that polls are reported under.
const AuditUser = "cross-check"

// maxTestimony bounds an answer that a poll keeps.
const maxTestimony = 8 << 20

// Witness is an indexer that a poll may ask.
type Witness struct {
	*discovery.Indexer
	Earliest, Latest uint64
	Behind           time.Duration
	Disagrees        bool
	Ailing           bool // it will probably not answer
}

// Witnesses lists a deployment's indexers: own ones first, then by score. It lists
// none if the deployment has had no recent query.
func (d *Dispatcher) Witnesses(id graph.DeploymentID) []Witness {
	p := d.planPoll(id, &graphql.Request{})
	if p == nil {
		return nil
	}
	slices.SortStableFunc(p.candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.doubts&doubtPaid, b.doubts&doubtPaid), cmp.Compare(b.Factors().Score(), a.Factors().Score()))
	})
	var witnesses []Witness
	for i := range p.candidates {
		if c := &p.candidates[i]; c.waiting && c.Progress.Known() {
			witnesses = append(witnesses, Witness{
				Indexer: c.indexing.Indexer, Earliest: max(c.indexing.EarliestBlock, p.StartBlock), Latest: c.Progress.Block.Number,
				Behind: c.Progress.Behind, Disagrees: c.doubts&doubtDisagrees != 0,
				Ailing: c.doubts&(doubtBackingOff|doubtUnlikely|doubtPrice) != 0,
			})
		}
	}
	return witnesses
}

// planPoll does not count as a use of the deployment.
func (d *Dispatcher) planPoll(id graph.DeploymentID, request *graphql.Request) *plan {
	deployment, page := d.opts.Discovery.Snapshot().Deployment(id), d.opts.Book.Peek(id)
	if deployment == nil || page == nil {
		return nil
	}
	q := &Query{Grant: auth.Anonymous(AuditUser, AuditUser)}
	p := d.newPlan(resolved{Deployment: deployment}, request, q)
	if len(deployment.Subgraphs) == 1 {
		p.subgraph = &deployment.Subgraphs[0]
	}
	p.likely = &version{Deployment: deployment, page: page}
	p.addVersion(p.likely, q, time.Now())
	return p
}

// Poll is the gateway's own request to several indexers. Each is asked once, and
// no reply changes its record.
type Poll struct {
	Deployment graph.DeploymentID
	Request    *graphql.Request
	Indexers   []graph.IndexerID
	// Afford is asked once, before any receipt is signed.
	Afford func(fees auth.USD, requests int) bool
}

// Testimony is a verified answer to a poll, with data and no errors.
type Testimony struct {
	Indexer     *discovery.Indexer
	Allocation  graph.AllocationID
	Body        []byte
	Attestation *graph.Attestation // nil from an own indexer
	Indexed     *graph.Block       // by its unsigned word; may be nil
}

// Poll asks, waits for every reply, and reports the receipts as it does a query's.
// It returns what they cost. It must return before Drain is called.
func (d *Dispatcher) Poll(ctx context.Context, poll *Poll) (testimonies []Testimony, fees auth.USD) {
	p := d.planPoll(poll.Deployment, poll.Request)
	if p == nil {
		return nil, 0
	}
	now := time.Now()
	s := d.newSearch(&Query{ID: AuditUser + "-" + d.nextRecordID(), Received: now, Grant: auth.Anonymous(AuditUser, AuditUser)}, p)
	defer d.searches.Done()
	var round []*attempt
	for i := range s.candidates {
		if c := &s.candidates[i]; c.waiting && slices.Contains(poll.Indexers, c.id()) {
			if a := (&attempt{candidate: c, indexing: c.indexing}); s.pay(a, selection.MaxPicks) {
				round = append(round, a)
			}
		}
	}
	if len(round) < 2 || ctx.Err() != nil || !poll.Afford(s.reserved, len(round)) {
		return nil, 0
	}
	s.launch(round, now)
	stop := context.AfterFunc(ctx, func() {
		for _, a := range round {
			a.cancel()
		}
	})
	defer stop()
	for range round {
		if testimony := s.hear(<-s.events); testimony != nil {
			testimonies = append(testimonies, *testimony)
		}
	}
	if s.took = time.Since(now); s.winner == nil {
		s.err = &Error{Message: "no indexer answered the audit"}
	}
	s.export()
	for _, a := range round {
		if fees += a.usd; a.reply != nil {
			a.reply.Release()
		}
	}
	return testimonies, fees
}

// hear is judge for a poll.
func (s *search) hear(a *attempt) *Testimony {
	a.ended = true
	if a.failure == nil && a.answer == nil {
		a.answer, a.failure = a.reply.Verify(nil)
	}
	if a.answer == nil {
		if a.failure.Reason == graph.ReasonUnreachable {
			s.refund(a)
		}
		return nil
	}
	s.winner = cmp.Or(s.winner, a)
	if !a.answer.HasData || len(a.answer.Errors) > 0 || len(a.answer.Body) > maxTestimony {
		return nil
	}
	return &Testimony{a.indexing.Indexer, a.indexing.Allocation, bytes.Clone(a.answer.Body), a.answer.Attestation, a.answer.Indexed}
}
