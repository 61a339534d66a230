package devnet

import (
	"cmp"
	"time"

	"graphgateway/graph"
)

// progress is what an indexer really has of a deployment.
type progress struct {
	chain            timeline // as far as it has followed it
	earliest, latest uint64
	firstError       uint64 // the first block with indexing errors, or 0
	synced           bool
}

func (i *Indexer) progress(d *deployment, c condition) progress {
	return i.progressAt(time.Now(), d, c)
}

func (i *Indexer) progressAt(now time.Time, d *deployment, c condition) progress {
	syncLag := time.Duration(d.syncLag.Load())
	lag, set := c.lags[d.id]
	if !set {
		lag = c.lag + syncLag
	}
	p := progress{earliest: StartBlock - 1, synced: syncLag == 0 || lag < time.Minute}
	if c.has(FaultStale, FaultStaleAnswers) {
		lag += StaleLag
	}
	known := d.chain.load()
	reached := func(o spell) (timeline, uint64) {
		at := o.since.Add(-lag)
		then := known.upTo(min(o.eras, len(known.eras))).unreverted(at.Add(-i.spec.Quirks.RevertDelay))
		return then.asOf(at), then.numberAt(at)
	}
	stop, stopped := c.began(FaultStuckChain, FaultPaused, FaultFailed)
	if !stopped {
		stop = spell{since: now, eras: len(known.eras)}
	}
	p.chain, p.latest = reached(stop)
	if failure, ok := c.began(FaultFailed, FaultNonFatal); ok {
		_, block := reached(failure)
		p.firstError = min(block, p.latest)
	}
	if history := cmp.Or(c.histories[d.id], i.spec.History); history > 0 && p.latest-p.earliest > history {
		p.earliest = p.latest - history
	}
	return p
}

func (i *Indexer) blockOf(id graph.DeploymentID, pick func(progress) uint64) graph.Block {
	held, c := i.network.registry.activeAllocation(i, id), i.state.Load().on(id)
	if held == nil || c.has(FaultUnstarted) {
		return graph.Block{}
	}
	p := i.progress(held.deployment, c)
	return p.chain.Block(pick(p))
}

// Latest returns the newest block that it truly serves of a deployment, whatever
// it claims, or the zero block if it has none.
func (i *Indexer) Latest(id graph.DeploymentID) graph.Block {
	return i.blockOf(id, func(p progress) uint64 { return p.latest })
}

// Earliest is like Latest, for the oldest block that it has not pruned.
func (i *Indexer) Earliest(id graph.DeploymentID) graph.Block {
	return i.blockOf(id, func(p progress) uint64 { return p.earliest })
}
