// Package crosscheck notices indexers whose answers are wrong.
//
// Answers to one query that differ are a suspicion. An audit settles it: it asks
// several indexers the same query at a block that they all have, and what it finds
// there it must find again at a block that no reorg can touch.
//
// Invariants:
//   - A false accusation is worse than a missed one. Only a majority blames, only
//     for a difference that honest indexers cannot have, and strangers alone never
//     outvote an own indexer.
//   - Audits add at most Share to the fees and to the requests of clients' queries,
//     after a starting allowance, and no caller can spend what another has earned.
//   - No query waits for an audit, and no audit changes an indexer's score.
//   - A finding lasts only while audits uphold it.
package crosscheck

import (
	"context"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/indexer"
	"graphgateway/internal/standing"
)

const (
	// Larger requests and answers are compared, but not audited.
	maxRequestBytes = 32 << 10
	maxAnswerBytes  = 4 << 20

	maxAudits = 32 // at a time, and one on a deployment

	// The pause between audits of one query doubles while they find nothing new.
	firstPause, lastPause = time.Second, 64 * time.Second
	maxPauses             = 4096

	// An audit takes about three requests, so a sample at this part of Share spends
	// under half of the budget.
	samplePart = 1.0 / 8
)

// Options are an Auditor's parts and limits.
type Options struct {
	Dispatcher *dispatch.Dispatcher
	Book       *standing.Book
	Snapshot   func() *discovery.Snapshot
	Parser     *graphql.Parser
	Client     *indexer.Client
	Evidence   *evidence.Store
	// Strained, if set, reports that the CPU is needed for clients.
	Strained func() bool

	Share  float64  // 0 compares, but never audits
	Budget auth.USD // of one query

	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Auditor watches queries and audits some. It is safe for concurrent use.
type Auditor struct {
	opts    Options
	seed    maphash.Seed
	funds   *funds
	metrics *metrics
	docket  docket

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu      sync.Mutex
	busy    map[graph.DeploymentID]bool
	waiting map[graph.DeploymentID]bool // for finality
	pauses  map[suspicion]pause
}

// suspicion is one query on one deployment, whatever its variables.
type suspicion struct {
	deployment graph.DeploymentID
	query      uint64
	match      dispatch.Match
}

type pause struct {
	length time.Duration
	until  time.Time
}

// New returns an Auditor, which must be closed.
func New(opts Options) *Auditor {
	a := &Auditor{
		opts: opts, seed: maphash.MakeSeed(), funds: newFunds(opts.Share, opts.Budget), docket: docket{book: opts.Book},
		busy: map[graph.DeploymentID]bool{}, waiting: map[graph.DeploymentID]bool{}, pauses: map[suspicion]pause{},
	}
	a.ctx, a.cancel = context.WithCancel(context.Background())
	a.metrics = newMetrics(opts.Metrics, &a.docket)
	return a
}

// Close cancels the audits, and returns once their receipts have been reported.
func (a *Auditor) Close() {
	a.mu.Lock()
	a.cancel()
	a.mu.Unlock()
	a.tasks.Wait()
}

// Observe takes note of a query, and may start an audit of it.
func (a *Auditor) Observe(round *dispatch.Round) {
	if round.Match == dispatch.Alike || round.Match >= dispatch.Apart {
		a.metrics.compared.Add(1)
	}
	if round.Match >= dispatch.Apart {
		a.metrics.differed.Add(1)
	}
	if a.opts.Share == 0 {
		return
	}
	caller := account(maphash.Comparable(a.seed, [2]string{round.Grant.Key(), round.Grant.User()}) % accounts)
	a.funds.earn(caller, round.Spent, round.Asked)

	need := routine
	switch {
	case round.Match < dispatch.Alone, round.Largest > maxAnswerBytes, len(round.Request.Body) > maxRequestBytes:
		return
	case round.Match == dispatch.Alone && rand.Float64() >= a.opts.Share*samplePart:
		return
	case round.Match == dispatch.AtOdds:
		need = urgent
	}
	if a.opts.Book.Agreement(round.Deployment) == standing.NotDeterministic {
		return
	}
	if a.opts.Strained != nil && a.opts.Strained() {
		a.metrics.busy.Inc()
		return
	}
	// If the lock is taken, a later query will raise the suspicion again.
	if !a.mu.TryLock() {
		return
	}
	defer a.mu.Unlock()
	key, now := suspicion{round.Deployment, maphash.String(a.seed, round.Request.Query), round.Match}, time.Now()
	last := a.pauses[key]
	if now.Before(last.until) {
		return
	}
	audit := &audit{Auditor: a, deployment: round.Deployment, request: round.Request, caller: caller, need: need}
	parties := slices.Clone(round.Answered())
	if !a.occupy(a.busy, maxAudits, round.Deployment, func() { a.resume(key, audit.run(parties)) }) {
		a.metrics.busy.Inc()
		return
	}
	if len(a.pauses) >= maxPauses {
		clear(a.pauses)
	}
	if now.Sub(last.until) > 10*lastPause {
		last.length = 0
	}
	length := min(max(2*last.length, firstPause), lastPause)
	a.pauses[key] = pause{length, now.Add(length)}
}

// resume ends the pause of a query that has just shown an indexer to be wrong.
func (a *Auditor) resume(key suspicion, found standing.Agreement) {
	if found == standing.Outvoted {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.pauses, key)
	}
}

// occupy runs a task that holds one of a bounded number of places. The caller holds a.mu.
func (a *Auditor) occupy(places map[graph.DeploymentID]bool, bound int, deployment graph.DeploymentID, task func()) bool {
	if places[deployment] || len(places) >= bound || a.ctx.Err() != nil {
		return false
	}
	places[deployment] = true
	a.spawn(func() {
		defer func() {
			a.mu.Lock()
			defer a.mu.Unlock()
			delete(places, deployment)
		}()
		task()
	})
	return true
}

// spawn keeps a panic over strangers' answers from the process.
func (a *Auditor) spawn(task func()) {
	a.tasks.Go(func() {
		defer func() {
			if panicked := recover(); panicked != nil {
				a.opts.Log.Error("panic in an audit", slog.Any("panic", panicked), slog.String("stack", string(debug.Stack())))
			}
		}()
		task()
	})
}
