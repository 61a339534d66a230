package auth

import "time"

const (
	// leaseTTL is how long Redis keeps money aside for a replica that has gone silent.
	leaseTTL = 10 * time.Second
	// leaseIdle is how long a replica keeps a lease that no query draws on.
	leaseIdle = 2 * time.Second
	// leaseSeconds is how many seconds of spending a lease should cover: more
	// than it takes to notice that Redis hangs.
	leaseSeconds = 4
	// advanceShare is the part of a cap, 1/50, that a replica may spend ahead of
	// its lease, so that neither a first query nor a burst waits for Redis.
	advanceShare = 50
)

// lease is a replica's right to spend a part of a cap, and what it knew when it got it.
type lease struct {
	cap       USD       // as of the latest query; 0 if there is none
	ceiling   USD       // what own spend and reservations may add up to
	base      USD       // own spend that Redis has acknowledged
	elsewhere USD       // leased to other replicas
	at        time.Time // when the last successful exchange began
	failed    bool      // the last exchange did not succeed
	diverged  bool      // Redis's tallies differ from ours: exchange them all

	demand   USD // asked for by queries in about the last second
	latest   USD // asked for by the latest query
	demandAt time.Time
}

func (s *lease) recentDemand(now time.Time) USD {
	age := min(max(now.Sub(s.demandAt), 0), time.Second)
	return s.demand.minus(USD(float64(s.demand/2) * 2 * age.Seconds()))
}

// checkLease decides whether a locked, capped account may reserve amount.
func (l *ledger) checkLease(a *account, amount USD, now time.Time) error {
	s := &a.lease
	s.demand, s.latest, s.demandAt = s.recentDemand(now).plus(amount), amount, now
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
		return overCap()
	case wanted <= ceiling:
		return nil
	case s.failed || l.redisDown.Load():
		// Cut off, each replica takes an equal part of what it last knew to be left.
		if used.minus(s.base) > room.minus(s.base)/USD(l.replicas.Load()) {
			return overCap()
		}
		return nil
	case wanted > room.minus(elsewhere):
		return overCap()
	}
	l.hurry()
	if used > ceiling.plus(s.cap/advanceShare) {
		return slowDown("this API key is spending its monthly cap too fast", time.Second)
	}
	return nil
}

// slice is how much to ask Redis for, beyond the reservations in flight.
func (s *lease) slice(now time.Time) USD {
	if s.cap == 0 || now.Sub(s.demandAt) >= leaseIdle {
		return 0
	}
	return max(s.cap/advanceShare, s.latest, min(s.recentDemand(now), s.cap/leaseSeconds)*leaseSeconds)
}
