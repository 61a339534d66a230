package auth

import (
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// ledger holds an account for each key used this month, and the callers' meters.
type ledger struct {
	// Fixed before the first query.
	process processID
	saved   bool // accounts go to the spend file
	shared  bool // accounts and meters go to Redis

	accounts sync.Map // digest → *account
	callers  callerMeters

	unsaved        inbox[*account]
	unshared       inbox[*account]
	unsharedMeters inbox[*meter]
	urgent         chan struct{} // asks for an exchange with Redis before the next tick

	redisDown atomic.Bool
	replicas  atomic.Int64 // as last counted in Redis; at least 1
}

func newLedger() *ledger {
	l := &ledger{process: processID(rand.Uint64()), urgent: make(chan struct{}, 1)}
	l.callers.seed = maphash.MakeSeed()
	l.replicas.Store(1)
	return l
}

func (l *ledger) account(id digest) *account {
	found, ok := l.accounts.Load(id)
	if !ok {
		found, _ = l.accounts.LoadOrStore(id, &account{id: id, meter: meter{id: meterID{account: id}}})
	}
	return found.(*account)
}

// lock returns the account, locked and turned to the month of now.
func (l *ledger) lock(id digest, now time.Time) *account {
	for {
		a := l.account(id)
		a.mu.Lock()
		if !a.dropped {
			a.turnTo(monthOf(now))
			return a
		}
		a.mu.Unlock()
	}
}

func (l *ledger) all(yield func(*account) bool) {
	l.accounts.Range(func(_, a any) bool { return yield(a.(*account)) })
}

// dropIdle forgets the accounts that have not been used since an earlier month.
func (l *ledger) dropIdle(now time.Time) {
	for a := range l.all {
		a.mu.Lock()
		if a.month < monthOf(now) && a.reserved == 0 {
			a.dropped = true
			l.accounts.Delete(a.id)
		}
		a.mu.Unlock()
	}
}

// save queues a locked account for the spend file.
func (l *ledger) save(a *account) {
	if l.saved && !a.awaitsSave {
		a.awaitsSave = true
		l.unsaved.add(a)
	}
}

// share queues a locked account for Redis.
func (l *ledger) share(a *account) {
	if l.shared && !a.awaitsExchange {
		a.awaitsExchange = true
		l.unshared.add(a)
	}
}

func (l *ledger) hurry() {
	select {
	case l.urgent <- struct{}{}:
	default:
	}
}

// admit charges a query to the caller's meter and the key's, or to neither.
func (l *ledger) admit(id digest, limits Limits, caller [16]byte, now time.Time) error {
	var outbox *inbox[*meter]
	if l.shared && !l.redisDown.Load() {
		outbox = &l.unsharedMeters
	}
	var callerMeter *meter
	if limits.RatePerCaller > 0 {
		callerMeter = l.callers.get(meterID{account: id, caller: caller, perCaller: true})
		callerMeter.mu.Lock()
		defer callerMeter.mu.Unlock()
		if wait := callerMeter.wait(queryCost(limits.RatePerCaller), now); wait > 0 {
			return slowDown("rate limit exceeded for this caller", wait)
		}
	}
	if limits.RatePerSecond > 0 {
		keyMeter, cost := &l.account(id).meter, queryCost(limits.RatePerSecond)
		keyMeter.mu.Lock()
		defer keyMeter.mu.Unlock()
		if wait := keyMeter.wait(cost, now); wait > 0 {
			return slowDown("rate limit exceeded for this API key", wait)
		}
		keyMeter.take(cost, now, outbox)
	}
	if callerMeter != nil {
		callerMeter.take(queryCost(limits.RatePerCaller), now, outbox)
	}
	return nil
}

func (l *ledger) reserve(id digest, amount, monthlyCap USD, now time.Time) error {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	a.lease.cap = monthlyCap
	if monthlyCap > 0 {
		if err := l.checkCap(a, amount, now); err != nil {
			return err
		}
	}
	a.reserved = a.reserved.plus(amount)
	return nil
}

func (l *ledger) checkCap(a *account, amount USD, now time.Time) error {
	if l.shared {
		return l.checkLease(a, amount, now)
	}
	if a.total().spent.plus(a.reserved).plus(amount) > a.lease.cap {
		return overCap()
	}
	return nil
}

func (l *ledger) settle(id digest, reserved, spent USD, now time.Time) {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	a.reserved = a.reserved.minus(reserved)
	a.own = a.own.plus(count{spent, 1})
	l.save(a)
	l.share(a)
}

// account is the use of one key, or of the successive keys of one identity.
type account struct {
	id    digest
	meter meter // its lock is taken after a caller's meter's

	mu       sync.Mutex
	month    month
	own      count   // by this process
	others   tallies // by earlier processes and other replicas
	foreign  count   // at least the sum of others
	reserved USD     // by queries in flight here
	lease    lease

	awaitsSave, awaitsExchange bool
	dropped                    bool          // no longer in the ledger
	exchanged                  chan struct{} // if not nil, closed after the next exchange
}

// turnTo starts a new month. A clock that steps back does not reopen an old one.
func (a *account) turnTo(m month) {
	if m > a.month {
		a.month, a.own, a.others, a.foreign = m, count{}, nil, count{}
		a.lease = lease{cap: a.lease.cap}
	}
}

func (a *account) total() count { return a.own.plus(a.foreign) }

// tallies returns a copy of all that is known, with this process's own count first.
func (a *account) tallies(self processID) tallies {
	return append(tallies{{self, a.own}}, a.others...)
}

// usage returns an account's total, first refreshed from Redis if that answers in time.
func (l *ledger) usage(id digest) (month, count) {
	if l.shared && !l.redisDown.Load() {
		select {
		case <-l.requestExchange(id):
		case <-time.After(time.Second):
		}
	}
	a := l.lock(id, time.Now())
	defer a.mu.Unlock()
	return a.month, a.total()
}

func (l *ledger) requestExchange(id digest) <-chan struct{} {
	a := l.lock(id, time.Now())
	defer a.mu.Unlock()
	if a.exchanged == nil {
		a.exchanged = make(chan struct{})
	}
	l.share(a)
	return a.exchanged
}
