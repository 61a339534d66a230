// Package overload sheds requests when the process itself is the queue.
//
// It measures how long a goroutine takes to run once its input is ready, by passing a
// byte through a pipe. Requests and replies wait in the same line, and slow peers add
// nothing to it.
//
// Invariants:
//   - Neither a single stall nor any delay with few requests in flight starts shedding.
//   - The callers that send the most are shed first.
//   - What is shed depends on the present delay, so shedding ends when that does.
//   - Admit takes no lock, and an idle Gate does no work.
package overload

import (
	"context"
	"hash/maphash"
	"io"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"graphgateway/internal/lib/instant"
)

const (
	// Up to target nothing is shed. From steep on, even callers that send little soon are.
	target, steep = 10 * time.Millisecond, 200 * time.Millisecond

	// Shedding starts when a delay above target grows past alarming, or lasts for lasting. After
	// a stall it does neither. If no recent request has taken less than slow, it may be a burst
	// of slow ones, which costs its time only once, and gets until burst.
	alarming             = 3 * target
	lasting, slow, burst = 500 * time.Millisecond, time.Second, 2 * time.Second
	// calmAfter is the time below target that ends an overload.
	calmAfter = 500 * time.Millisecond

	// With so few requests in flight the delay is not measured, and shedding does not start.
	unmeasured, unshed = 4, 32
	probeSpacing       = 2 * time.Millisecond
	// probeLife is how long a measurement stands for the present.
	probeLife = 100 * time.Millisecond

	// Callers that hash alike share a count. Counts are halved every halfLife.
	slots    = 4096
	halfLife = 100 * time.Millisecond
)

// Gate decides which requests to serve. Until it is Run it admits all. It is safe for concurrent use.
type Gate struct {
	seed maphash.Seed
	pipe atomic.Pointer[io.Writer]

	sentAt   atomic.Int64 // the instant of the probe under way, or 0
	last     atomic.Pointer[reading]
	quickAt  atomic.Int64 // when a request that was not slow last ended
	shedding atomic.Bool
	counts   [slots]atomic.Uint32 // of each caller's recent requests, while the delay is high
	heaviest atomic.Uint32
}

// reading is the result of a probe. It never changes.
type reading struct {
	at    instant.Instant
	delay time.Duration

	rose     bool            // above alarming, and above the late probe before
	lateAt   instant.Instant // of the last probe above target
	runSince instant.Instant // of the first in the present run of such probes, or 0
}

// NewGate returns a Gate.
func NewGate() *Gate {
	g := &Gate{seed: maphash.MakeSeed()}
	g.last.Store(&reading{})
	return g
}

// Run measures through the ends of a pipe, such as os.Pipe's, and closes them when ctx ends.
func (g *Gate) Run(ctx context.Context, out io.ReadCloser, in io.WriteCloser) {
	defer out.Close()
	defer context.AfterFunc(ctx, func() { _ = in.Close() })() // which ends the reading
	g.pipe.Store(new(io.Writer(in)))
	var halvedAt instant.Instant
	for probe := make([]byte, 1); ; g.sentAt.Store(0) {
		if _, err := out.Read(probe); err != nil {
			g.pipe.Store(nil)
			g.sentAt.Store(0)
			return
		}
		now := time.Now()
		last, sentAt := g.last.Load(), instant.Instant(g.sentAt.Load())
		if time.Duration(sentAt-last.lateAt) >= calmAfter {
			g.shedding.Store(false)
		}
		g.last.Store(last.next(sentAt, now))
		if age := halvedAt.Age(now); age >= halfLife && g.heaviest.Load() > 0 {
			halvedAt = instant.Of(now)
			g.decay(uint(min(age/halfLife, 32)))
		}
	}
}

func (r *reading) next(sentAt instant.Instant, now time.Time) *reading {
	next := &reading{at: instant.Of(now), delay: sentAt.Age(now), lateAt: r.lateAt}
	if next.delay <= target {
		return next
	}
	next.lateAt, next.runSince = next.at, next.at
	if r.runSince != 0 && r.at.Age(now)-next.delay < probeLife {
		next.runSince, next.rose = r.runSince, next.delay > max(r.delay, alarming)
	}
	return next
}

// overloadedBy reports whether the delay that follows this reading starts shedding.
func (r *reading) overloadedBy(delay time.Duration, now time.Time, quickAt instant.Instant) bool {
	if r.runSince == 0 {
		return false
	}
	lasted := r.runSince.Age(now)
	return lasted >= burst || quickAt.Age(now) < slow && (lasted >= lasting || r.rose || delay > max(r.delay, alarming))
}

// decay may lose a count that is added meanwhile, which does no harm.
func (g *Gate) decay(halvings uint) {
	for i := range g.counts {
		if count := g.counts[i].Load(); count > 0 {
			g.counts[i].Store(count >> halvings)
		}
	}
	g.heaviest.Store(g.heaviest.Load() >> halvings)
}

// Admit reports whether to serve a caller's request, beside so many in flight. If so, call Done after it.
func (g *Gate) Admit(caller string, inFlight int64) bool {
	if inFlight <= unmeasured {
		return true
	}
	now, last := time.Now(), g.last.Load()
	if pipe := g.pipe.Load(); pipe != nil && last.at.Age(now) >= probeSpacing && g.sentAt.Load() == 0 && g.sentAt.CompareAndSwap(0, int64(instant.Of(now))) {
		_, _ = (*pipe).Write([]byte{0}) // fails only once Run is ending
	}
	if last.lateAt.Age(now) >= calmAfter {
		return true
	}
	count := g.counts[maphash.String(g.seed, caller)%slots].Add(1)
	if count > g.heaviest.Load() {
		g.heaviest.Store(count)
	}
	delay := g.delay(last, now)
	if inFlight > unshed && !g.shedding.Load() && last.overloadedBy(delay, now, instant.Instant(g.quickAt.Load())) {
		g.shedding.Store(true)
	}
	if delay <= target || !g.shedding.Load() {
		return true
	}
	// Each caller may have this part of what the heaviest sends. A power of 2 or more would oscillate.
	part := math.Pow(float64(target)/float64(delay), 1.5)
	part *= math.Pow(min(float64(steep)/float64(delay), 1), 3)
	return rand.Float64()*float64(count) < part*float64(g.heaviest.Load())
}

// Done notes the end of a request that was admitted, and that began at a time.
func (g *Gate) Done(began time.Time) {
	if now := time.Now(); now.Sub(began) < slow {
		g.quickAt.Store(int64(instant.Of(now)))
	}
}

// Delay is how long work that is ready now waits to run, or 0 if that is not being measured.
func (g *Gate) Delay() time.Duration { return g.delay(g.last.Load(), time.Now()) }

func (g *Gate) delay(last *reading, now time.Time) (delay time.Duration) {
	if sentAt := instant.Instant(g.sentAt.Load()); sentAt != 0 {
		delay = sentAt.Age(now)
	}
	if last.at.Age(now)-delay < probeLife {
		delay = max(delay, last.delay)
	}
	return delay
}

// Strained reports that work which can wait should. It turns true no later than shedding starts.
func (g *Gate) Strained() bool {
	now, last := time.Now(), g.last.Load()
	return last.lateAt.Age(now) < calmAfter && (g.shedding.Load() || last.runSince != 0 && last.runSince != last.at)
}
