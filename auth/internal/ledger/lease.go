package ledger

import (
	"cmp"
	"time"
)

const (
	// leaseTTL is how long Redis keeps money aside for a replica that has gone silent.
	leaseTTL = 10 * time.Second
	// leaseIdle is how long a lease follows the demand of queries that have stopped.
	leaseIdle = 2 * time.Second
	// quietInterval is the time between the exchanges of an account long out of use.
	quietInterval = 3 * time.Second
	// leaseSeconds is how many seconds of spending a lease should cover: more
	// than it takes to notice that Redis hangs.
	leaseSeconds = 4
	// advanceShare is the part of a cap, 1/50, that a replica may spend ahead of
	// its lease, so that neither a first query nor a burst waits for Redis.
	advanceShare = 50
)

var tooFast = &Refusal{"this API key is spending its monthly cap too fast", time.Second}

// lease is a replica's right to spend a part of a cap, and what it knew when it got it.
type lease struct {
	cap       USD       // as of the latest query or survey; 0 if there is none
	lowestCap USD       // that any replica applies; 0 if unknown
	ceiling   USD       // what own spend and reservations may add up to
	base      USD       // own spend that Redis has acknowledged
	elsewhere USD       // leased to other replicas
	at        time.Time // when the last successful exchange began
	failed    bool      // the last exchange did not succeed
	diverged  bool      // Redis's tallies differ from ours: exchange them all

	demand    USD // asked for by queries in about the last second
	latest    USD // asked for by the latest query
	demandAt  time.Time
	foreignAt time.Time // when another replica was last seen to spend
}

func (s *lease) recentDemand(now time.Time) USD {
	age := min(max(now.Sub(s.demandAt), 0), time.Second)
	return USD(float64(min(s.demand, maxExact)) * (1 - age.Seconds()))
}

// setCap changes a locked account's cap. A lease cut from a higher one is void.
func (a *account) setCap(monthlyCap USD) {
	if monthlyCap < a.lease.cap {
		a.lease.ceiling = min(a.lease.ceiling, a.own.spent.plus(a.reserved))
	}
	a.lease.cap = monthlyCap
}

// checkLease decides whether a locked, capped account may reserve amount.
//
// While Redis answers, the leases add up to no more than is left, and each of N
// processes passes its own by at most the advance and one fee r. So
//
//	overshoot ≤ N × (cap/advanceShare + r)
//
// which is reached only if each spends its advance within one exchange. A crash
// adds what was not yet reported, normally one exchangeInterval of spending.
//
// Cut off, process i may spend its lease or 1/N of leftᵢ, what it believes is
// left. With left for what really was, an outage adds at most
//
//	Σ (leftᵢ/N + leaseᵢ + r) − left
//
// A process that has not met the key this month believes in the whole cap, so the
// worst case is about one more cap. A restart is another process. If only some
// are cut off, the others may still spend all of left: do not subtract it then.
func (l *Ledger) checkLease(a *account, amount USD, now time.Time) *Refusal {
	s := &a.lease
	earlier := s.recentDemand(now)
	s.demand, s.latest, s.demandAt = earlier.plus(amount), amount, now
	l.share(a)

	ceiling, elsewhere := s.ceiling, s.elsewhere
	if now.Sub(s.at) >= leaseTTL {
		ceiling, elsewhere = s.base, 0
	}
	used := a.own.spent.plus(a.reserved)
	wanted := used.plus(amount)
	room := s.cap.minus(a.foreign.spent)
	switch {
	case wanted > room:
		return OverCap
	case wanted <= ceiling:
		if wanted.minus(s.base) > ceiling-wanted { // half of the lease is gone
			l.hurry()
		}
		return nil
	case s.failed || l.redisDown.Load():
		// Cut off, each replica takes an equal part of what it last knew to be left.
		if used.minus(s.base) > room.minus(s.base)/USD(l.replicas.Load()) {
			return OverCap
		}
		return nil
	case wanted > room.minus(elsewhere):
		// The others give up their standing leases once they see the burst. They do
		// not give up less than a fee each, which they may be saving for their own queries.
		if earlier > s.cap/advanceShare && elsewhere > s.cap/advanceShare && elsewhere/USD(l.replicas.Load()) > amount {
			return tooFast
		}
		return OverCap
	}
	l.hurry()
	if used > ceiling.plus(s.cap/advanceShare) {
		return tooFast
	}
	return nil
}

// leaseRequest is an account's side of one exchange with Redis.
type leaseRequest struct {
	at       time.Time
	month    month
	cap      USD
	known    USD // total spend, in case Redis has lost some
	reserved USD
	wanted   USD     // the reservations and a slice for queries to come
	tallies  tallies // this process's first
	complete bool    // tallies holds all that we know, and we want all that Redis knows
	queried  bool    // since the last exchange
	waiter   chan struct{}
}

// leaseReply is Redis's side.
type leaseReply struct {
	total     count
	leased    USD
	elsewhere USD
	lowestCap USD
	tallies   tallies
}

// slice is how much to lease beyond the reservations in flight. It follows
// demand, and shrinks near the cap so that every replica gets a part of the rest.
func (l *Ledger) slice(a *account, now time.Time) USD {
	s := &a.lease
	idle := now.Sub(s.demandAt) >= leaseIdle
	if s.cap == 0 || (idle && !a.standing) {
		return 0
	}
	taken, replicas := a.total().spent.plus(a.reserved).plus(s.elsewhere), USD(l.replicas.Load())
	// Against a burst, the replicas settle on 1/2N of what is left each, and half
	// stays free. A share smaller than the advance or a fee would only strand money.
	share := min(s.cap, cmp.Or(s.lowestCap, s.cap)).minus(taken) / (replicas + 1)
	if share < max(s.cap/advanceShare, s.latest) {
		share = 0
	}
	if idle {
		return share
	}
	useful := max(s.cap/advanceShare, min(s.recentDemand(now), s.cap/leaseSeconds)*leaseSeconds)
	return max(s.latest, share, min(useful, s.cap.minus(taken)/max(2, replicas)))
}

// due reports whether a queued account should be exchanged now. Only changes
// that bear on a cap are urgent.
func (a *account) due(now time.Time) bool {
	s := &a.lease
	changed := a.own.spent != s.base || !s.demandAt.Before(s.at)
	interval := time.Second
	if s.cap > 0 && min(now.Sub(s.demandAt), now.Sub(s.foreignAt)) >= 2*leaseTTL {
		interval = quietInterval
	}
	return (s.cap > 0 && changed) || s.failed || s.diverged || a.exchanged != nil || now.Sub(s.at) >= interval
}

// beginExchange takes an account from the queue and returns its request, or puts
// it back and returns nil. With leaving, it gives the lease up.
func (l *Ledger) beginExchange(a *account, now time.Time, leaving bool) *leaseRequest {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.standing {
		a.turnTo(monthOf(now))
	}
	if !leaving && !a.due(now) {
		l.unshared.add(a)
		return nil
	}
	request := &leaseRequest{
		at: now, month: a.month, cap: a.lease.cap, known: a.total().spent, reserved: a.reserved, wanted: a.reserved,
		tallies: tallies{{l.process, a.own}}, complete: a.lease.diverged, waiter: a.exchanged,
		queried: a.lease.cap > 0 && !a.lease.demandAt.IsZero() && !a.lease.demandAt.Before(a.lease.at),
	}
	if !leaving {
		request.wanted = a.reserved.plus(l.slice(a, now))
	}
	if request.complete {
		request.tallies = a.tallies(l.process)
	}
	// What we give back may be leased to another replica before the reply is here.
	a.lease.ceiling = min(a.lease.ceiling, a.own.spent.plus(request.wanted))
	a.awaitsExchange, a.exchanged = false, nil
	return request
}

// endExchange takes in Redis's reply, which is nil if there was none.
func (l *Ledger) endExchange(a *account, request *leaseRequest, reply *leaseReply) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if request.waiter != nil {
		close(request.waiter)
	}
	if a.month != request.month {
		return
	}
	s := &a.lease
	if s.failed = reply == nil; s.failed {
		l.share(a)
		return
	}
	before, sent := a.others.sum(), request.tallies[0].count
	for _, t := range reply.tallies {
		a.others.merge(t)
	}
	others := a.others.sum()
	if others != before {
		s.foreignAt = request.at
		l.save(a)
	}
	a.foreign = a.foreign.max(others).max(reply.total.minus(sent))
	s.at, s.base, s.ceiling, s.elsewhere = request.at, sent.spent, sent.spent.plus(reply.leased), reply.elsewhere
	s.lowestCap = reply.lowestCap
	if s.cap < request.cap { // lowered meanwhile
		s.ceiling = sent.spent.plus(request.reserved)
	}
	s.diverged = !request.complete && reply.total != others.plus(sent)
	// Leases are watched until they end: ours to renew it, others' to learn what they leave.
	if s.diverged || a.standing || reply.leased > 0 || reply.elsewhere > 0 {
		l.share(a)
	}
}

// republish has all of an account's tallies exchanged, and its lease renewed.
func (l *Ledger) republish(a *account) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.total() != (count{}) || a.standing {
		a.lease.diverged = true
		l.share(a)
	}
}
