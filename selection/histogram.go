package selection

import (
	"math"
	"time"
)

// Bin i holds latencies up to binRatio^i milliseconds: 1 ms to 35 s.
const (
	bins     = 48
	binRatio = 1.25
	// sampleWeight lets a sample outlast a few halvings.
	sampleWeight = 8
)

// histogram keeps fading counts of latencies, and the bins of their percentiles.
// There is one for every pair in use, so it is small: all counts are also halved
// when a bin holds about 8,000 samples.
type histogram struct {
	counts        [bins]uint16
	p90, p95, p99 bin
}

// bin is a position in counts plus one, or zero until the first sample.
type bin uint8

var binBounds = func() (bounds [bins + 1]time.Duration) {
	for i := range bins {
		bounds[i+1] = time.Duration(math.Pow(binRatio, float64(i)) * float64(time.Millisecond))
	}
	return bounds
}()

// bound returns the longest latency in the bin.
func (b bin) bound() time.Duration { return binBounds[b] }

func (h *histogram) add(latency time.Duration) {
	at := 0
	for at < bins-1 && latency > binBounds[at+1] {
		at++
	}
	if h.counts[at] > math.MaxUint16-sampleWeight {
		h.halve(1)
	}
	h.counts[at] += sampleWeight

	var total, below int
	for _, count := range h.counts {
		total += int(count)
	}
	for i := 0; 100*below < 99*total; i++ {
		if 100*below < 90*total {
			h.p90 = bin(i + 1)
		}
		if 100*below < 95*total {
			h.p95 = bin(i + 1)
		}
		h.p99 = bin(i + 1)
		below += int(h.counts[i])
	}
}

func (h *histogram) halve(times uint) {
	for i := range h.counts {
		h.counts[i] >>= times
	}
}
