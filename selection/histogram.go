package selection

import (
	"math"
	"time"
)

// Bin i holds latencies up to binRatio^i milliseconds: 1 ms to 35 s.
const (
	bins     = 48
	binRatio = 1.25
)

// histogram keeps decaying counts of latencies, and their percentiles as the
// upper bounds of bins. These are zero until the first sample.
type histogram struct {
	counts        [bins]float32
	p90, p95, p99 time.Duration
}

func (h *histogram) add(latency time.Duration) {
	bin := math.Ceil(math.Log(max(milliseconds(latency), 1)) / math.Log(binRatio))
	h.counts[min(int(bin), bins-1)]++

	var total, below float32
	for _, count := range h.counts {
		total += count
	}
	bound := float64(time.Millisecond)
	for _, count := range h.counts {
		if below < 0.90*total {
			h.p90 = time.Duration(bound)
		}
		if below < 0.95*total {
			h.p95 = time.Duration(bound)
		}
		if below >= 0.99*total {
			break
		}
		h.p99 = time.Duration(bound)
		below += count
		bound *= binRatio
	}
}

func (h *histogram) scale(by float32) {
	for i := range h.counts {
		h.counts[i] *= by
	}
}
