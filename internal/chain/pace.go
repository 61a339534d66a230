package chain

import (
	"slices"
	"time"
)

const (
	// A short guess errs towards calling indexers fresh, and each answer's own
	// timestamp then corrects it.
	unknownBlockTime = time.Second
	leastBlockTime   = 10 * time.Millisecond
	mostBlockTime    = 30 * time.Minute

	paceSpacing = 10 * time.Second
	pacePoints  = 16
	steadySteps = 3
)

// usualBlockTimes only bridge the first minute; measurements replace them.
var usualBlockTimes = map[string]time.Duration{
	"mainnet":          12 * time.Second,
	"sepolia":          12 * time.Second,
	"gnosis":           5 * time.Second,
	"base":             2 * time.Second,
	"optimism":         2 * time.Second,
	"matic":            2 * time.Second,
	"arbitrum-one":     250 * time.Millisecond,
	"arbitrum-sepolia": 250 * time.Millisecond,
}

// pace measures the block time from a rising series of points.
type pace struct {
	points    []point
	blockTime time.Duration // valid from two points on
}

func (p *pace) steps() int { return len(p.points) - 1 }

func (p *pace) observe(next point) {
	if next.time.IsZero() {
		return
	}
	// Points above the head came from a reorg or a liar.
	for len(p.points) > 0 && p.points[len(p.points)-1].number > next.number {
		p.points = p.points[:len(p.points)-1]
	}
	if n := len(p.points); n > 0 {
		if last := p.points[n-1]; last.number == next.number || next.time.Sub(last.time) < paceSpacing {
			return
		}
	}
	if len(p.points) == pacePoints {
		p.points = slices.Delete(p.points, 0, 1)
	}
	if p.points = append(p.points, next); len(p.points) > 1 {
		p.blockTime = min(max(p.measure(), leastBlockTime), mostBlockTime)
	}
}

// measure averages the steps near the median, leaving out halts and jumps.
func (p *pace) measure() time.Duration {
	type step struct{ seconds, blocks float64 }
	steps := make([]step, 0, pacePoints)
	slopes := make([]float64, 0, pacePoints)
	for i, to := range p.points[1:] {
		s := step{to.time.Sub(p.points[i].time).Seconds(), float64(to.number - p.points[i].number)}
		steps, slopes = append(steps, s), append(slopes, s.seconds/s.blocks)
	}
	median := slices.Sorted(slices.Values(slopes))[(len(slopes)-1)/2]
	var sum step
	for i, s := range steps {
		if slopes[i] >= median/4 && slopes[i] <= median*4 {
			sum.seconds, sum.blocks = sum.seconds+s.seconds, sum.blocks+s.blocks
		}
	}
	return time.Duration(sum.seconds / sum.blocks * float64(time.Second))
}
