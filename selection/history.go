package selection

import (
	"math"
	"time"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/instant"
)

const (
	fastRetention = 0.95  // of the fast average, each second
	slowRetention = 0.999 // of the slow one
	fastWeight    = 0.8
	slowHalfLife  = 693 * time.Second // that of slowRetention

	// Strikes count requests since the last answer. A failure is worth ten
	// excuses, so five failures in a row, or fifty excuses, start a back-off.
	failureStrikes = 10
	backOffStrikes = 50

	firstProbeInterval = 2 * time.Second
	probeInterval      = 20 * time.Second
	maxDoublings       = 8
	// A relapse within probation keeps the probes as rare as they were, so that
	// answering only probes earns little.
	probation = time.Minute

	untriedLate    = 300 * time.Millisecond
	untriedOverdue = time.Second
	leastOverdue   = 250 * time.Millisecond
)

// History is one indexer's record on one deployment. The zero value is an
// indexer that has not been tried. It is not safe for concurrent use.
type History struct {
	fast, slow  tally
	fastLatency float64 // summed over fast.successes, in milliseconds

	decayedAt, halvedAt  instant.Instant // the tallies, and the latencies
	askedAt, recoveredAt instant.Instant

	latencies    histogram
	strikes      uint8
	failedProbes uint8 // asked while backing off, since the last lasting recovery
}

type tally struct{ successes, failures float64 }

func (t tally) rate() float64 { return (t.successes + 1) / (t.successes + 1 + t.failures) }

func (t *tally) scale(by float64) { t.successes, t.failures = t.successes*by, t.failures*by }

// Expect returns the success rate and latency to score the indexer by.
func (h *History) Expect(now time.Time) (successRate float64, latency time.Duration) {
	h.decay(now)
	// Certainty would make a second indexer look worthless.
	successRate = 0.99 * (fastWeight*h.fast.rate() + (1-fastWeight)*h.slow.rate())
	fast := h.fastLatency / max(h.fast.successes, 1) * float64(time.Millisecond)
	return successRate, time.Duration(fastWeight*fast + (1-fastWeight)*float64(h.latencies.p99.bound()))
}

// Patience returns when a request to the indexer is late, which is a reason to
// hedge, and when it is overdue, which is a reason to give it up.
func (h *History) Patience() (late, overdue time.Duration) {
	if h.latencies.p99 == 0 {
		return untriedLate, untriedOverdue
	}
	return h.latencies.p90.bound(), max(3*h.latencies.p95.bound(), leastOverdue)
}

// BackingOff reports whether the indexer has taken too many requests without
// answering, so that only probes should reach it.
func (h *History) BackingOff() bool { return h.strikes >= backOffStrikes }

// ProbeDue reports whether it is time to find out if a poor record still holds.
func (h *History) ProbeDue(now time.Time) bool {
	interval := probeInterval
	if h.BackingOff() {
		interval = min(interval, firstProbeInterval<<h.failedProbes)
	}
	return h.askedAt.Age(now) >= interval
}

// LastResortDue reports whether an indexer that is backing off may be asked
// because nobody else is left.
func (h *History) LastResortDue(now time.Time) bool {
	return h.askedAt.Age(now) >= firstProbeInterval
}

// Asked notes a request, whose outcome is recorded later.
func (h *History) Asked(now time.Time) {
	h.askedAt = instant.Of(now)
	if h.BackingOff() {
		h.failedProbes = min(h.failedProbes+1, maxDoublings)
	}
}

// Answered records a usable answer, which ends a back-off.
// A negative latency is one that is not known, and leaves the expected one as it is.
func (h *History) Answered(now time.Time, latency time.Duration) {
	h.decay(now)
	if latency >= 0 {
		h.fastLatency += clock.Milliseconds(latency)
		h.latencies.add(latency)
	} else {
		h.fastLatency *= (h.fast.successes + 1) / max(h.fast.successes, 1)
	}
	h.fast.successes++
	h.slow.successes++
	if h.BackingOff() {
		h.recoveredAt = instant.Of(now)
	} else if h.recoveredAt.Age(now) > probation {
		h.failedProbes = 0
	}
	h.strikes = 0
}

// Forgive clears the record before a probe's answer is recorded. Otherwise an
// outage under heavy traffic would outweigh the probes for many minutes.
func (h *History) Forgive() {
	h.fast, h.slow, h.fastLatency, h.latencies = tally{}, tally{}, 0, histogram{}
}

// Failed records a failure that was the indexer's fault.
func (h *History) Failed(now time.Time) {
	h.decay(now)
	h.fast.failures++
	h.slow.failures++
	h.strikes = min(h.strikes+failureStrikes, backOffStrikes)
}

// Excused records a request that went unanswered for a reason that may not be
// the indexer's fault. It costs no score.
func (h *History) Excused() { h.strikes = min(h.strikes+1, backOffStrikes) }

// BackOff starts a back-off at once, at no cost in score.
func (h *History) BackOff() { h.strikes = backOffStrikes }

func (h *History) decay(now time.Time) {
	elapsed := h.decayedAt.Age(now)
	if elapsed < time.Second {
		return
	}
	fast, slow := math.Pow(fastRetention, elapsed.Seconds()), math.Pow(slowRetention, elapsed.Seconds())
	h.fast.scale(fast)
	h.fastLatency *= fast
	h.slow.scale(slow)
	h.decayedAt = instant.Of(now)
	if halvings := h.halvedAt.Age(now) / slowHalfLife; halvings > 0 {
		h.latencies.halve(uint(halvings))
		h.halvedAt = h.decayedAt
	}
}
