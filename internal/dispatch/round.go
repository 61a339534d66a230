package dispatch

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"graphgateway/selection"
)

const (
	// replacementLag is how much staler than the live attempts a replacement may
	// be. A staler one could win the race, so it waits until they have failed.
	replacementLag = time.Minute
	probeLag       = 15 * time.Second

	// One query in so many may carry a probe. A hedged query's is an extra request.
	parallelProbeSpacing = 2
	hedgedProbeSpacing   = 20

	equalLatency = 5 * time.Millisecond
	equalLag     = 2 * time.Second
	equalSuccess = 0.05
)

// bar is what a candidate must meet to join a round.
type bar struct {
	doubts doubts
	behind time.Duration
}

var noBar = bar{math.MaxUint32, math.MaxInt64}

// pick chooses up to limit of the waiting candidates with the least doubts.
func (p *plan) pick(limit int, least bar) []*candidate {
	pool := make([]*candidate, 0, 16)
	freshest := time.Duration(math.MaxInt64)
	for i := range p.candidates {
		c := &p.candidates[i]
		if !c.waiting || c.rank() > least.doubts || c.Behind > least.behind {
			continue
		}
		if c.rank() < least.doubts {
			pool, least.doubts, freshest = pool[:0], c.rank(), c.Behind
		}
		pool, freshest = append(pool, c), min(freshest, c.Behind)
	}
	prospects := make([]selection.Candidate, 0, 16)
	for _, c := range pool {
		prospect := c.Candidate
		// The curve is flat far from the head, so lag counts from the freshest on offer.
		prospect.Behind -= freshest
		prospects = append(prospects, prospect)
	}
	picks := make([]*candidate, 0, selection.MaxPicks)
	for _, i := range selection.Pick(prospects, p.terms, limit) {
		picks = append(picks, pool[i])
	}
	if limit == 1 && len(picks) == 1 && !picks[0].paid() {
		picks[0] = anyEqual(picks[0], pool)
	}
	return picks
}

// anyEqual spreads load over the unpaid indexers that are about as good as the best. One
// that slows down under its share stops being so.
func anyEqual(best *candidate, pool []*candidate) *candidate {
	lag := best.Behind + equalLag
	if best.Progress.Known() {
		lag += best.Progress.Head.BlockTime // one of them always has a block first
	}
	equals := slices.DeleteFunc(pool, func(c *candidate) bool {
		return c.Latency > best.Latency*3/2+equalLatency || c.SuccessRate < best.SuccessRate-equalSuccess || c.Behind > lag
	})
	return equals[rand.IntN(len(equals))]
}

// probe returns an indexer that the picks leave out for its record alone and
// that is due a new chance, or nil.
func (p *plan) probe(picks []*candidate, spacing int, now time.Time) *candidate {
	page := picks[0].version.page
	if !page.ProbeTurn(spacing) {
		return nil
	}
	kept := picks[:min(len(picks), selection.MaxPicks-1)]
	left, behind := p.terms.Budget, time.Duration(0)
	for _, c := range kept {
		left, behind = left.Sub(c.Price), max(behind, c.Behind)
	}
	var chosen *candidate
	for i := range p.candidates {
		c := &p.candidates[i]
		if !c.waiting || !c.ProbeDue || c.version.page != page || c.doubts&^doubtBackingOff > picks[0].doubts || slices.Contains(picks, c) ||
			c.Behind > behind+probeLag || c.Price.Cmp(left) > 0 || !c.couldRival(picks[len(picks)-1]) {
			continue
		}
		if chosen == nil || c.AskedAt < chosen.AskedAt {
			chosen = c
		}
	}
	if chosen == nil || !page.TakeProbe(chosen.id(), p.asking, now) {
		return nil
	}
	return chosen
}

// couldRival reports whether a clean record would bring c near a picked rival.
// One that is backing off is always worth a probe, to have it in reserve.
func (c *candidate) couldRival(rival *candidate) bool {
	if c.doubts&doubtBackingOff != 0 {
		return true
	}
	factors := c.Factors()
	return factors.Freshness*factors.Stake >= rival.Factors().Score()/2
}
