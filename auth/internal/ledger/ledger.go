// Package ledger counts each account's queries and spend, and holds it to its
// rates, its quota and its monthly cap, across restarts (the spend file) and replicas (Redis).
//
//   - Admit, Reserve and Settle do no I/O and take no lock that all accounts
//     share. They queue what they changed, and Run passes it on.
//   - Accounts are known by a hash, so no key can reach the file or Redis.
//   - Spend is a set of counters that only grow, one for each process. Merging
//     takes the larger value, so it can be repeated in any order. Replicas keep
//     each other's counters too, and restore them if Redis comes back empty.
package ledger

import (
	"context"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Refusal is a limit that a query has met.
type Refusal struct {
	Message string        // for the client
	Wait    time.Duration // until a retry may pass; zero for OverCap
}

// OverCap refuses a fee that would pass the monthly cap.
var OverCap = &Refusal{Message: "spend limit exceeded for this API key"}

var overQuota = &Refusal{Message: "monthly query quota exceeded for this API key"}

// Ledger holds an account for each key used this month, and the callers' meters.
type Ledger struct {
	// Fixed before the first query.
	process    processID
	file       *spendFile // nil without a data directory
	sharer     *sharer    // nil without Redis
	log        *slog.Logger
	saveErrors prometheus.Counter

	accounts sync.Map // ID → *account
	callers  callerMeters

	unsaved        inbox[*account]
	unshared       inbox[*account]
	unsharedMeters inbox[*meter]
	urgent         chan struct{} // asks for an exchange with Redis before the next tick

	redisDown atomic.Bool
	replicas  atomic.Int64 // as last counted in Redis; at least 1
}

// Open loads the spend file in dataDir, which Run closes. With no dataDir, spend
// is kept in memory; with no redisURL, limits are local.
func Open(dataDir, redisURL string, log *slog.Logger, metrics promauto.Factory) (l *Ledger, err error) {
	l = &Ledger{process: processID(rand.Uint64()), log: log, urgent: make(chan struct{}, 1)}
	l.callers.seed = maphash.MakeSeed()
	l.replicas.Store(1)
	l.saveErrors = metrics.NewCounter(prometheus.CounterOpts{Name: "gw_spend_save_errors_total", Help: "Failed writes of the spend file."})
	if redisURL != "" {
		if l.sharer, err = newSharer(l, redisURL, metrics); err != nil {
			return nil, err
		}
	}
	if dataDir != "" {
		l.file, err = openSpendFile(dataDir, l, time.Now())
	}
	if err != nil && l.sharer != nil {
		_ = l.sharer.redis.Close()
	}
	return l, err
}

// Run saves spend every second, exchanges it with Redis, and frees last month's
// accounts, until ctx ends. It fails only if the last save does. Call it once.
func (l *Ledger) Run(ctx context.Context) error {
	var sharing sync.WaitGroup
	if l.sharer != nil {
		sharing.Go(func() { l.sharer.run(ctx) })
	}
	for current, failing := monthOf(time.Now()), false; ; {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			sharing.Wait()
			return l.file.close()
		}
		if now := time.Now(); monthOf(now) > current {
			current = monthOf(now)
			l.dropIdle(now)
		}
		err := l.file.save()
		if err != nil {
			l.saveErrors.Inc()
			if !failing {
				l.log.Error("spend is kept in memory until it can be saved", "error", err)
			}
		}
		failing = err != nil
	}
}

func (l *Ledger) account(id ID) *account {
	found, ok := l.accounts.Load(id)
	if !ok {
		found, _ = l.accounts.LoadOrStore(id, &account{id: id, meter: meter{id: meterID{account: id}}})
	}
	return found.(*account)
}

// lock returns the account, locked and turned to the month of now.
func (l *Ledger) lock(id ID, now time.Time) *account {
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

func (l *Ledger) all(yield func(*account) bool) {
	l.accounts.Range(func(_, a any) bool { return yield(a.(*account)) })
}

// dropIdle forgets the accounts that have not been used since an earlier month.
func (l *Ledger) dropIdle(now time.Time) {
	for a := range l.all {
		a.mu.Lock()
		if a.month < monthOf(now) && a.reserved == 0 && a.begun == 0 && !a.standing {
			a.dropped = true
			l.accounts.Delete(a.id)
		}
		a.mu.Unlock()
	}
}

// save queues a locked account for the spend file.
func (l *Ledger) save(a *account) {
	if l.file != nil && !a.awaitsSave {
		a.awaitsSave = true
		l.unsaved.add(a)
	}
}

// share queues a locked account for Redis.
func (l *Ledger) share(a *account) {
	if l.sharer != nil && !a.awaitsExchange {
		a.awaitsExchange = true
		l.unshared.add(a)
	}
}

func (l *Ledger) hurry() {
	select {
	case l.urgent <- struct{}{}:
	default:
	}
}

// Admit charges a query to the caller's meter and the key's, or to neither.
// The rates are queries a second; zero is no limit.
func (l *Ledger) Admit(id ID, perKey, perCaller float64, caller [16]byte, now time.Time) *Refusal {
	var outbox *inbox[*meter]
	if l.sharer != nil && !l.redisDown.Load() {
		outbox = &l.unsharedMeters
	}
	var callerMeter *meter
	if perCaller > 0 {
		callerMeter = l.callers.get(meterID{account: id, caller: caller, perCaller: true})
		callerMeter.mu.Lock()
		defer callerMeter.mu.Unlock()
		if wait := callerMeter.wait(queryCost(perCaller), now); wait > 0 {
			return &Refusal{"rate limit exceeded for this caller", wait}
		}
	}
	if perKey > 0 {
		keyMeter, cost := &l.account(id).meter, queryCost(perKey)
		keyMeter.mu.Lock()
		defer keyMeter.mu.Unlock()
		if wait := keyMeter.wait(cost, now); wait > 0 {
			return &Refusal{"rate limit exceeded for this API key", wait}
		}
		keyMeter.take(cost, now, outbox)
	}
	if callerMeter != nil {
		callerMeter.take(queryCost(perCaller), now, outbox)
	}
	return nil
}

// Reserve sets amount aside until Settle. A monthlyCap of zero is no limit.
func (l *Ledger) Reserve(id ID, amount, monthlyCap USD, now time.Time) *Refusal {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	a.setCap(monthlyCap)
	if monthlyCap > 0 && l.sharer != nil {
		if refusal := l.checkLease(a, amount, now); refusal != nil {
			return refusal
		}
	} else if monthlyCap > 0 && a.total().spent.plus(a.reserved).plus(amount) > monthlyCap {
		return OverCap
	}
	a.reserved = a.reserved.plus(amount)
	return nil
}

// Begin sets one of a month's queries aside until Settle. Other replicas' queries
// count as of the last exchange with Redis.
func (l *Ledger) Begin(id ID, quota uint64, now time.Time) *Refusal {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	if a.total().queries+a.begun >= quota {
		return overQuota
	}
	a.begun++
	return nil
}

// Hold is what a query has set aside, by Reserve and Begin.
type Hold struct {
	Fees    USD
	Queries uint64
}

func (a *account) release(held Hold) {
	a.reserved, a.begun = a.reserved.minus(held.Fees), a.begun-min(a.begun, held.Queries)
}

// Release gives back what was set aside, and counts nothing.
func (l *Ledger) Release(id ID, held Hold, now time.Time) {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	a.release(held)
}

// Settle counts a query and what it spent, and releases what it held.
func (l *Ledger) Settle(id ID, held Hold, spent USD, now time.Time) {
	a := l.lock(id, now)
	defer a.mu.Unlock()
	a.release(held)
	a.own = a.own.plus(count{spent, 1})
	l.save(a)
	l.share(a)
}

// account is the use of one key, or of the successive keys of one identity.
type account struct {
	id    ID
	meter meter // its lock is taken after a caller's meter's

	mu       sync.Mutex
	month    month
	own      count   // by this process
	others   tallies // by earlier processes and other replicas
	foreign  count   // at least the sum of others
	reserved USD     // by queries in flight here
	begun    uint64  // those queries, if there is a quota
	lease    lease

	awaitsSave, awaitsExchange bool
	standing                   bool          // keeps a lease while idle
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

// Usage returns an account's month and its totals, first refreshed from Redis if that answers in time.
func (l *Ledger) Usage(id ID) (start time.Time, queries uint64, spent USD) {
	if l.sharer != nil && !l.redisDown.Load() {
		a := l.lock(id, time.Now())
		if a.exchanged == nil {
			a.exchanged = make(chan struct{})
		}
		exchanged := a.exchanged
		l.share(a)
		a.mu.Unlock()
		select {
		case <-exchanged:
		case <-time.After(time.Second):
		}
	}
	a := l.lock(id, time.Now())
	defer a.mu.Unlock()
	return a.month.start(), a.total().queries, a.total().spent
}

// inbox hands values from queries to a background loop without a lock. It has
// no bound of its own: a flag on each value keeps it from being added twice.
type inbox[T any] struct {
	head atomic.Pointer[inboxNode[T]]
	size atomic.Int64
}

type inboxNode[T any] struct {
	value T
	next  *inboxNode[T]
}

func (q *inbox[T]) add(value T) {
	q.size.Add(1)
	node := &inboxNode[T]{value: value, next: q.head.Load()}
	for !q.head.CompareAndSwap(node.next, node) {
		node.next = q.head.Load()
	}
}

func (q *inbox[T]) drain() []T {
	var values []T
	for node := q.head.Swap(nil); node != nil; node = node.next {
		values = append(values, node.value)
	}
	q.size.Add(-int64(len(values)))
	return values
}
