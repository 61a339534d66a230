package dispatch

import (
	"fmt"
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/standing"
)

// doubts rank candidates: all with fewer, or lesser, doubts are asked first.
type doubts uint32

const (
	doubtStranger    doubts = 1 << iota // not an own indexer
	doubtPaid                           // nor a partner
	doubtProgress                       // paused, or a little short of what is wanted
	doubtPrice                          // above the budget
	doubtUnpreferred                    // by the client
	doubtOlder                          // its version's place, in 2 bits
	_
	doubtBackingOff // keeps failing
	doubtStale      // over StaleAfter behind, or on its first sync
	doubtUnlikely   // it will probably refuse: a last resort
	doubtLacking    // a count of its replies that the block has not come yet

	doubtDisagrees doubts = 1 << 31 // a majority has contradicted it
)

// progressSlack allows for an indexer having moved on since we last heard.
const progressSlack = time.Minute

// candidate is one indexer's prospects for one query.
type candidate struct {
	standing.Outlook
	version  *version
	indexing *discovery.Indexing
	doubts   doubts
	// guess is how it may refuse, going by its progress and its health.
	guess   *graph.Exclusion
	stretch standing.Stretch

	// excluded is why it is not asked, or why it gave no answer when it was.
	excluded *graph.Exclusion
	says     string // what came with that
	lasting  bool   // asking later would change nothing
	refused  bool   // excluded is its own reply
	mistake  bool   // by which the client is at fault

	waiting      bool      // to be asked
	retryAt      time.Time // when it is waiting again, for a block that it lacked
	asks, lacked uint8
	dismissed    bool // for the rest of the query
	// It gets at most one more request for each of a time-out, a refresh and a mishap.
	abandoned, refreshed, unlucky bool
	owed                          graph.Wei // the fee of the request that a mishap spoiled
}

func (c *candidate) id() graph.IndexerID { return c.indexing.Indexer.ID }

func (c *candidate) name() string { return c.indexing.Indexer.Name }

func (c *candidate) own() bool { return c.indexing.Indexer.Own }

func (c *candidate) paid() bool { return !c.indexing.Indexer.Unpaid() }

func (c *candidate) exclude(reason graph.Reason, detail string) {
	c.excluded, c.waiting = &graph.Exclusion{Reason: reason, Detail: detail}, false
}

// rank puts a candidate that was given up behind the others as fresh as it.
func (c *candidate) rank() doubts {
	rank := c.doubts | doubtLacking*doubts(c.lacked)
	if c.abandoned {
		rank |= doubtProgress | doubtPrice | doubtUnpreferred | doubtBackingOff
	}
	return rank
}

// lastResort candidates are not worth giving up another's attempt for.
func (c *candidate) lastResort() bool { return c.abandoned || c.doubts&doubtUnlikely != 0 }

// estimate works out a candidate's doubts from what is known now.
func (p *plan) estimate(c *candidate, now time.Time) {
	price := c.Price
	c.Outlook = c.version.page.Outlook(c.version.Deployment, c.indexing, p.asking, now)
	c.Price, c.guess, c.stretch = price, nil, standing.Stretch{}
	if p.request.Blocks.Latest {
		c.Behind = c.Progress.Behind
	}
	c.doubts = doubtOlder * doubts(c.version.place)
	c.doubtIf(!c.own(), doubtStranger)
	c.doubtIf(c.paid(), doubtPaid)
	c.doubtIf(c.version.page.Disagrees(c.id()), doubtDisagrees)
	c.doubtIf(c.Price.Cmp(p.terms.Budget) > 0, doubtPrice)
	c.doubtIf(len(p.wishes.Preferred) > 0 && !slices.Contains(p.wishes.Preferred, c.id()), doubtUnpreferred)
	// Only an answer can prove a version, so its probes go before the older one.
	onTrial := c.version.trial && c.ProbeDue
	c.doubtIf(c.BackingOff && !onTrial, doubtBackingOff)
	c.doubtIf(c.Unheard && !onTrial, doubtUnlikely)
	// Few of a partner's copies are probed, and finding out costs nothing.
	c.doubtIf(!c.Progress.Known() && !c.indexing.Indexer.Partner, doubtProgress)
	if p.request.Blocks.Latest {
		c.doubtIf(c.Behind > standing.StaleAfter || c.indexing.Syncing, doubtStale)
		c.doubtIf(c.indexing.Health == discovery.Paused, doubtProgress)
		if c.indexing.Health == discovery.Failed {
			c.expect(graph.ReasonFailed, "deployment failed", true, standing.Stretch{})
		}
	}
	if c.Progress.Known() {
		p.estimateProgress(c, now)
	}
}

func (c *candidate) doubtIf(so bool, doubt doubts) {
	if so {
		c.doubts |= doubt
	}
}

// expect notes a possible refusal, or a probable one.
func (c *candidate) expect(reason graph.Reason, detail string, probable bool, stretch standing.Stretch) {
	if probable {
		c.doubts, c.stretch = c.doubts|doubtUnlikely, stretch
	} else if c.doubts |= doubtProgress; c.guess != nil {
		return
	}
	c.guess = &graph.Exclusion{Reason: reason, Detail: detail}
}

func (p *plan) estimateProgress(c *candidate, now time.Time) {
	latest, head := c.Progress.Block.Number, c.Progress.Head
	if limit := p.wishes.MaxBehind; limit != nil && c.Progress.Behind > *limit {
		c.expect(graph.ReasonTooFarBehind, "", c.Progress.Behind-progressSlack > *limit,
			standing.Stretch{Kind: standing.LessLag, Degree: -int64(*limit)})
	}
	if blocks, earliest := p.request.Blocks, c.indexing.EarliestBlock; blocks.Exact && blocks.MinExact < earliest {
		c.expect(graph.ReasonMissingBlock, fmt.Sprintf("missing block: %d, earliest: %d", blocks.MinExact, earliest), true,
			standing.Stretch{Kind: standing.OlderBlock, Degree: -int64(blocks.MinExact)})
	} else if p.needed > latest {
		// short is how long after the sighting it should reach the block.
		short, since := head.Span(p.needed-latest), now.Sub(c.Progress.SeenAt)
		probable := c.indexing.Health != discovery.Healthy || short > since+max(progressSlack, head.BlockTime)
		if probable || short > since+max(head.BlockTime, time.Second) {
			c.expect(graph.ReasonMissingBlock, missingBlock(p.needed, latest), probable,
				standing.Stretch{Kind: standing.NewerBlock, Degree: int64(min(p.needed, 1<<62))})
		}
	}
}

func missingBlock(missing, latest uint64) string {
	return fmt.Sprintf("missing block: %d, latest: %d", missing, latest)
}
