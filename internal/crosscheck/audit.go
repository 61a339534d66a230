package crosscheck

import (
	"math/rand/v2"
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/crosscheck/compare"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/standing"
)

const (
	// A block that is not finalDepth deep after finalAfter is taken as final for
	// indexers that are at the same head.
	finalAfter    = 30 * time.Minute
	finalityCheck = 10 * time.Second
	maxWaiting    = 256
)

// audit is the inquiry into one query. One goroutine owns it.
type audit struct {
	*Auditor
	deployment graph.DeploymentID
	request    *graphql.Request
	caller     account
	need       need
}

// run asks the parties and others at their newest common block, and if they
// conflict there, at an older one. It returns what it has found so far.
func (a *audit) run(parties []graph.IndexerID) standing.Agreement {
	seated, others := a.bench(parties)
	if len(seated) == 0 {
		return ""
	}
	// The first two differ, and more than three are not worth their fees yet.
	slices.SortFunc(seated, func(x, y dispatch.Witness) int { return slices.Index(parties, x.ID) - slices.Index(parties, y.ID) })
	seated = seated[:min(len(seated), leastJury)].filled(leastJury, others, seated.abreast)
	_, latest := seated.blocks()
	first := a.hear(seated, latest, false)
	switch {
	case first == nil:
		return ""
	case len(first.parties()) == 0:
		a.metrics.count(agreed)
		return ""
	}

	a.need = urgent
	seated, others = a.bench(first.parties())
	if older, final := seated.olderBlock(); len(seated) > 0 && older != latest {
		second := a.hear(seated.filled(maxJury, others, has(older)), older, true)
		if found, settled := a.settle(first, second, final); settled {
			return found
		}
	}
	// The difference may have begun since the older block.
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.occupy(a.waiting, maxWaiting, a.deployment, func() { a.awaitFinality(first) }) {
		a.metrics.count(inconclusive)
	}
	return ""
}

// awaitFinality asks again at the first hearing's block, once no reorg can touch it.
func (a *audit) awaitFinality(first *hearing) {
	for began := time.Now(); clock.Sleep(a.ctx, finalityCheck); {
		seated, others := a.bench(first.parties())
		_, latest := seated.blocks()
		if final := latest >= first.block+finalDepth; final || time.Since(began) >= finalAfter {
			second := a.hear(seated.filled(maxJury, others, has(first.block)), first.block, true)
			switch _, settled := a.settle(first, second, final); {
			case settled:
			case second != nil && len(second.parties()) == 0:
				a.metrics.count(agreed)
			default:
				a.metrics.count(inconclusive)
			}
			return
		}
	}
}

// settle files what the second hearing shows, if the first had shown it too.
func (a *audit) settle(first, second *hearing, final bool) (found standing.Agreement, settled bool) {
	if second == nil {
		return "", false
	}
	r, accused := second.rule(), second.parties()
	if r.verdict == standing.Outvoted {
		r.blamed = slices.DeleteFunc(r.blamed, func(id graph.IndexerID) bool { return !slices.Contains(first.parties(), id) })
		accused = r.blamed
	}
	if len(accused) == 0 || !final && !second.sameFork(accused) {
		return "", false
	}
	r = a.excusing(r, second)
	a.metrics.count(result(r.verdict))
	a.file(r, second)
	return r.verdict, true
}

// hear polls a jury. It returns nil unless at least two answer.
func (a *audit) hear(jurors jury, block uint64, keyed bool) *hearing {
	if len(jurors) < 2 {
		return nil
	}
	probe, err := compare.Plain(a.opts.Parser, a.request, block)
	if keyed {
		probe, err = compare.Keyed(a.opts.Parser, a.request, block, rand.Uint32())
	}
	if err != nil {
		return nil // nothing in the query has to be equal
	}
	paid := false
	testimonies, fees := a.opts.Dispatcher.Poll(a.ctx, &dispatch.Poll{
		Deployment: a.deployment, Request: probe.Request, Indexers: jurors.ids(),
		Afford: func(fees auth.USD, requests int) bool {
			if paid = a.funds.spend(a.caller, a.need, fees, requests, time.Now()); !paid {
				a.metrics.poor.Inc()
			}
			return paid
		},
	})
	a.metrics.fees.Add(uint64(fees))
	if len(testimonies) < 2 {
		if paid && !keyed {
			a.metrics.count(inconclusive)
		}
		return nil
	}
	return newHearing(block, probe, testimonies)
}
