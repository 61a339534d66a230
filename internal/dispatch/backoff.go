package dispatch

import (
	"hash/maphash"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/instant"
)

// caller is one bit that stands for an API key or a payer. Zero is nobody.
type caller uint64

func (d *Dispatcher) callerOf(grant *auth.Grant) caller {
	return 1 << (maphash.Comparable(d.seed, [2]string{grant.Key(), grant.User()}) % 64)
}

// unanswered is a run of requests for which the indexer or the query may be at
// fault. A long run backs the indexer off only for the callers that took part
// in it, so that bad queries cannot put it out of others' reach.
type unanswered struct {
	weight  int
	callers caller
}

// The likelier that the indexer is at fault, the fewer requests make a long run.
const (
	longRun         = 500
	contestedWeight = longRun / 5
	unclearWeight   = longRun / 50
	sharedWeight    = 1

	runProbeInterval      = 20 * time.Second
	runLastResortInterval = 2 * time.Second
)

func (u *unanswered) add(weight int, who caller) {
	u.weight, u.callers = min(u.weight+weight, longRun), u.callers|who
}

func (u *unanswered) holdsBack(who caller) bool { return u.weight >= longRun && u.callers&who != 0 }

// The caller of these holds the route's mutex.

func (p *pair) backingOff(who caller) bool {
	return p.history.BackingOff() || p.unanswered.holdsBack(who)
}

func (p *pair) probeDue(who caller, now time.Time) bool {
	return p.history.ProbeDue(now) && (!p.unanswered.holdsBack(who) || p.askedAt.Age(now) >= runProbeInterval)
}

// mayBeAsked reports whether the pair takes a request that is not a probe.
func (p *pair) mayBeAsked(who caller, now time.Time) bool {
	return (!p.history.BackingOff() || p.history.LastResortDue(now)) &&
		(!p.unanswered.holdsBack(who) || p.askedAt.Age(now) >= runLastResortInterval)
}

// noteAsked keeps pinned and suspect queries from using up everyone's probes.
func (p *pair) noteAsked(who caller, pinned bool, now time.Time) {
	if p.askedAt = instant.Of(now); !pinned && !p.unanswered.holdsBack(who) {
		p.history.Asked(now)
	}
}
