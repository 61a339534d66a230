package selection

import (
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// MaxPicks is the most indexers that work on one query at a time.
const MaxPicks = 3

// Terms are what one query may pay.
type Terms struct {
	Budget graph.Wei // the target for all of a query's fees
	Floor  graph.Wei // what a round of indexers shares, however low their prices
}

// By default indexers refuse a receipt of 0.001 GRT or more.
var largestTip = graph.NewWei(1e15 - 1)

// Fee is what an indexer is paid as one of n: its price capped at the budget,
// or its share of the floor if that is more, and never nothing.
func (t Terms) Fee(price graph.Wei, n int) graph.Wei {
	share := t.Floor.Div(uint64(max(n, 1))).Min(largestTip)
	return price.Min(t.Budget).Max(share).Max(graph.NewWei(1))
}

type option struct {
	successRate float64
	latency     time.Duration
	factors     Factors
	price       graph.Wei // capped at the budget
	cost        float64   // the fee to expect, as a share of the budget
}

// Pick returns the indexes of up to limit candidates, the best value first. It
// adds one at a time, by gain in the set's score per fee, while there is a gain
// and the prices fit the budget.
func Pick(candidates []Candidate, terms Terms, limit int) []int {
	options := make([]option, 0, 16)
	for i := range candidates {
		c := &candidates[i]
		// A price below the share of the floor saves nothing, so it earns nothing.
		cost := terms.Fee(c.Price, MaxPicks).GRT() / max(terms.Budget.GRT(), 1e-18)
		options = append(options, option{c.SuccessRate, c.Latency, c.Factors(), c.Price.Min(terms.Budget), max(cost, 0.01)})
	}
	picks := make([]int, 0, MaxPicks)
	set := make([]option, 0, MaxPicks)
	score, left := 0.0, terms.Budget
	for len(picks) < min(limit, MaxPicks) {
		best, bestValue, bestScore := -1, 0.0, 0.0
		for i := range options {
			o := &options[i]
			if o.price.Cmp(left) > 0 || slices.Contains(picks, i) {
				continue
			}
			with := setScore(append(set, *o))
			if value := (with - score) / o.cost; value > bestValue {
				best, bestValue, bestScore = i, value, with
			}
		}
		if best < 0 {
			break
		}
		picks, set = append(picks, best), append(set, options[best])
		score, left = bestScore, left.Sub(options[best].price)
	}
	return picks
}

// setScore scores indexers that race: any may answer, the fastest probably
// will, and the answer may come from the stalest or least staked of them.
func setScore(set []option) float64 {
	if len(set) == 1 {
		return set[0].factors.Score()
	}
	factors := Factors{Freshness: 1, Stake: 1}
	var success, speed float64
	for i, o := range set {
		wins := o.successRate
		for j, other := range set {
			if other.latency < o.latency || other.latency == o.latency && j < i {
				wins *= 1 - other.successRate
			}
		}
		success += wins
		speed += wins / max(clock.Milliseconds(o.latency), 1)
		factors.Freshness = min(factors.Freshness, o.factors.Freshness)
		factors.Stake = min(factors.Stake, o.factors.Stake)
	}
	factors.SuccessRate, factors.Latency = successFactor(success), latencyFactor(1/speed)
	return factors.Score()
}
