package dispatch

import (
	"context"
	"math"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/standing"
	"graphgateway/tap"
)

// slowToVerify is the size from which a reply is checked in its own goroutine,
// so that a huge forgery cannot hold up an honest answer.
const slowToVerify = 1 << 20

// attempt is one request to one indexer.
type attempt struct {
	// Fixed before it starts.
	candidate *candidate
	indexing  *discovery.Indexing
	request   standing.Request
	wording   *wording
	rank      doubts
	probe     bool       // extra to the round, to test a poor record
	retrial   bool       // an answer clears the record
	receipt   *tap.Draft // nil for an unpaid indexer
	startedAt time.Time
	cancel    context.CancelFunc

	// Written by its goroutine, and read once that has sent it as an event.
	reply   *indexer.Reply
	answer  *indexer.Answer
	failure *indexer.Failure
	latency time.Duration
	// refreshDone is written likewise, by the goroutine that awaits a refresh.
	refreshDone bool

	// Owned by the search.
	fee                         graph.Wei // zero if no receipt left the gateway
	usd                         auth.USD
	lateAt, overdueAt, deadline time.Time
	cancelled, ended, graded    bool
	awaitsRefresh               bool
	excuse                      excuse
	indexed                     *graph.Block
	latest                      uint64      // its block, by its word or its status
	ballot                      *graph.Hash // of an answer that counts towards a quorum
	behind                      time.Duration
	dated                       bool // there is evidence for behind
}

func (a *attempt) live() bool { return !a.ended && !a.cancelled }

// staleness puts an answer of unknown age last.
func (a *attempt) staleness() time.Duration {
	if !a.dated {
		return math.MaxInt64
	}
	return a.behind
}

func (a *attempt) giveUp() {
	a.cancelled = true
	a.cancel()
}

func (s *search) start(a *attempt, now time.Time) {
	if !a.fee.IsZero() {
		a.receipt = new(s.d.opts.Issuer.Draft(a.candidate.id(), a.indexing.Allocation, a.fee, now))
	}
	// Not the client's context: a paid request is worth finishing. The search
	// enforces the deadline, except while a stalled client is being written to.
	ctx, cancel := context.WithDeadline(context.Background(), a.deadline.Add(time.Second))
	a.cancel = cancel
	go func() {
		defer func() {
			if panicked := recover(); panicked != nil {
				s.d.logPanic(panicked)
				a.answer, a.failure = nil, internalFailure("the request could not be completed")
			}
			cancel()
			s.events <- a
		}()
		s.send(ctx, a)
	}()
}

func (s *search) send(ctx context.Context, a *attempt) {
	to := a.indexing.Indexer
	request := indexer.Request{
		URL:            to.URL,
		Deployment:     a.candidate.version.ID,
		DeploymentText: a.candidate.version.page.String(),
		Allocation:     a.indexing.Allocation,
		Own:            to.Own,
		Partner:        to.Partner,
		Token:          to.Token(),
		Body:           a.wording.body,
		BodyHash:       a.wording.hash,
	}
	if a.receipt != nil {
		var err error
		if request.Receipt, err = s.d.opts.Issuer.Sign(a.receipt); err != nil {
			a.failure = internalFailure("failed to create receipt")
			return
		}
	}
	a.reply, a.failure = s.d.opts.Client.Send(ctx, &request)
	a.latency = time.Since(a.startedAt)
	if a.failure == nil && a.reply.Size() >= slowToVerify {
		a.answer, a.failure = a.reply.Verify(nil)
	}
}

func internalFailure(detail string) *indexer.Failure {
	return &indexer.Failure{Exclusion: graph.Exclusion{Reason: graph.ReasonInternal, Detail: detail}, Blame: indexer.BlameGateway}
}
