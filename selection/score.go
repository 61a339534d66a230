// Package selection decides which indexers are asked and what they are paid: it
// keeps each one's record, scores it, picks up to three, and steers the fee floor.
//
// It does no I/O and reads no clock. A pick never holds more than MaxPicks, its
// prices never sum to more than the budget, and it is never empty while there is
// a candidate. An indexer that is no worse in any factor never scores lower.
package selection

import (
	"math"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// Candidate is what is expected of one indexer for one query.
type Candidate struct {
	SuccessRate float64
	Latency     time.Duration
	Behind      time.Duration
	StakeGRT    float64
	Price       graph.Wei
}

// Factors are the parts of a score, each above 0 and at most 1.
type Factors struct {
	SuccessRate float64 `json:"success_rate"`
	Latency     float64 `json:"latency"`
	Freshness   float64 `json:"freshness"`
	Stake       float64 `json:"stake"`
}

// Score is the product of the factors.
func (f Factors) Score() float64 { return f.SuccessRate * f.Latency * f.Freshness * f.Stake }

// Factors applies the curves that docs/indexers.md explains.
func (c *Candidate) Factors() Factors {
	return Factors{
		SuccessRate: successFactor(c.SuccessRate),
		Latency:     latencyFactor(clock.Milliseconds(c.Latency)),
		Freshness:   min(1, 1e-16+1.532/(1+math.Exp(0.021*(c.Behind.Seconds()-30)))),
		// The lower bound lets the other factors rank indexers without stake.
		Stake: max(1-math.Exp(-1.6e-5*c.StakeGRT), 1e-6),
	}
}

func successFactor(p float64) float64 {
	cube := p * p * p
	return max(cube*cube*p, 1e-8)
}

var instantLatency = 1 + math.Exp(-400.0/300)

func latencyFactor(ms float64) float64 {
	return max(instantLatency/(1+math.Exp((ms-400)/300)), 0.001)
}
