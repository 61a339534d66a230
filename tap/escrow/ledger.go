package escrow

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
)

const (
	day           = 24 * time.Hour
	secondsPerDay = int64(day / time.Second)
	// feeWindow is how long fees are kept by the hour, and an indexer counts as queried.
	feeWindow = 28 * day

	maxFeeBuckets = 1 << 20 // 1,500 indexers paid in every hour
	maxVouchers   = 1 << 19
	lookupRetry   = 10 * time.Minute
)

// ledger sums the records. It is safe for concurrent use.
type ledger struct {
	options *Options
	signers map[graph.Address]bool
	ignored *prometheus.CounterVec

	mu       sync.Mutex
	fees     map[feeBucket]graph.Wei
	history  history
	firstFee int64 // the time of the oldest that was delivered
	vouchers map[graph.AllocationID]voucher
	changed  bool // vouchers, since they were saved
}

type feeBucket struct {
	indexer graph.IndexerID
	hour    int64 // its start, in Unix seconds
}

func newLedger(options *Options, ignored *prometheus.CounterVec) *ledger {
	l := &ledger{
		options: options, ignored: ignored,
		signers: map[graph.Address]bool{}, fees: map[feeBucket]graph.Wei{}, vouchers: map[graph.AllocationID]voucher{},
	}
	for _, key := range options.Signers {
		l.signers[key.Address()] = true
	}
	for _, signer := range options.OtherSigners {
		l.signers[signer] = true
	}
	return l
}

// horizon is the window's start. It is a midnight, where RAVs' marks are exact.
func (l *ledger) horizon() int64 {
	return max(l.options.Now().Add(-feeWindow).Truncate(day).Unix(), l.since())
}

// notFuture keeps a record with a wrong clock from counting for ever.
func (l *ledger) notFuture(at time.Time) int64 { return min(at.Unix(), l.options.Now().Unix()) }

func (l *ledger) addFee(fee Fee) {
	at := l.notFuture(fee.Time)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.signers[fee.Signer] || fee.Value.IsZero() || at < l.firstCounted() {
		return
	}
	l.firstFee = min(cmp.Or(l.firstFee, at), at)
	bucket := feeBucket{fee.Indexer, at - at%3600}
	if l.history.Through == 0 {
		bucket.hour = max(bucket.hour, l.horizon()-3600) // a first start may read years
	}
	sum, known := l.fees[bucket]
	if !known && len(l.fees) >= maxFeeBuckets {
		l.ignored.WithLabelValues("too_many_fees").Inc()
		return
	}
	l.fees[bucket] = sum.Add(fee.Value)
}

func (l *ledger) addRAV(rav RAV) {
	// The Rust aggregator names the payer over gRPC, and its signer over JSON-RPC.
	if !l.signers[rav.Address] && rav.Address != l.options.Payer {
		return
	}
	allocation, ok := rav.Collection.Allocation()
	if _, _, fits := rav.Value.Uint128(); !ok || !fits {
		l.ignored.WithLabelValues("impossible_rav").Inc()
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	v, known := l.vouchers[allocation]
	if !known && len(l.vouchers) >= maxVouchers {
		l.ignored.WithLabelValues("too_many_ravs").Inc()
		return
	}
	if rav.Value.Cmp(v.value()) > 0 {
		l.vouchers[allocation], l.changed = v.raised(mark{l.notFuture(rav.Time), rav.Value}), true
	}
}

// expire sums up the fees before the window, and drops the vouchers that can no
// longer change a debt. The records must have caught up.
func (l *ledger) expire() {
	horizon := l.horizon()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.restoreFees()
	l.age(horizon)
	for id, v := range l.vouchers {
		v.Marks = v.marksFrom(horizon)
		l.vouchers[id] = v
		ownerless := v.Indexer == nil && !v.askedAt.IsZero()
		if ownerless && v.lastRaised() < horizon || v.paidBefore(horizon) && !v.Open {
			delete(l.vouchers, id)
			l.changed = true
		}
	}
}

// ownerless returns up to limit allocations to ask the network about: whose they
// are, or whether they have closed.
func (l *ledger) ownerless(limit int) (ids []graph.AllocationID) {
	now, horizon := l.options.Now(), l.horizon()
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, v := range l.vouchers {
		waited := now.Sub(v.askedAt)
		if (v.Indexer == nil && waited >= lookupRetry || v.paidBefore(horizon) && waited >= day) && len(ids) < limit {
			ids = append(ids, id)
		}
	}
	return ids
}

// setOwners takes the answer to a question about some allocations.
func (l *ledger) setOwners(asked []graph.AllocationID, found []Allocation) {
	for _, id := range asked {
		l.edit(id, func(v *voucher) bool { v.askedAt = l.options.Now(); return false })
	}
	for _, allocation := range found {
		l.edit(allocation.ID, func(v *voucher) bool {
			v.Indexer, v.Created, v.Open = &allocation.Indexer, allocation.Created.Unix(), allocation.Open
			return true
		})
	}
}

func (l *ledger) setCollected(id graph.AllocationID, collected, balance graph.Wei) {
	l.edit(id, func(v *voucher) bool {
		changed := v.Collected != collected
		v.Collected, v.readAt, v.readBalance = collected, l.options.Now(), balance
		return changed
	})
}

// edit changes a voucher, if it exists. change reports whether it needs saving.
func (l *ledger) edit(id graph.AllocationID, change func(*voucher) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v, ok := l.vouchers[id]; ok {
		l.changed = change(&v) || l.changed
		l.vouchers[id] = v
	}
}

// openRAV is a RAV that is not known to be paid in full.
type openRAV struct {
	allocation graph.AllocationID
	voucher
}

// dueReads returns the open RAVs that may have been collected since they were last
// read. Collecting moves the balance, so most cycles have none.
func (l *ledger) dueReads(balances map[graph.IndexerID]graph.Wei) (due []openRAV) {
	now := l.options.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, v := range l.vouchers {
		if v.Indexer == nil || v.uncollected().IsZero() {
			continue
		}
		if balance, watched := balances[*v.Indexer]; watched && (balance != v.readBalance || now.Sub(v.readAt) >= collectionsTTL) {
			due = append(due, openRAV{id, v})
		}
	}
	// Those read longest ago go first, so that a pass that is cut short goes on where it ended.
	slices.SortFunc(due, func(a, b openRAV) int {
		return cmp.Or(a.readAt.Compare(b.readAt), b.uncollected().Cmp(a.uncollected()))
	})
	return due
}

// tallies returns the sums of every indexer that the records name.
func (l *ledger) tallies() map[graph.IndexerID]tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The window starts at the oldest fee, since the topics may hold less than 28 days.
	tallies, start := map[graph.IndexerID]tally{}, l.options.Now().Unix()
	for bucket, sum := range l.fees {
		t := tallies[bucket.indexer]
		t.fees, t.old = t.fees.Add(sum), l.history.Old[bucket.indexer]
		tallies[bucket.indexer], start = t, min(start, bucket.hour)
	}
	for _, v := range l.vouchers {
		if v.Indexer != nil {
			tallies[*v.Indexer] = tallies[*v.Indexer].with(v, start)
		}
	}
	for bucket, sum := range l.fees {
		if t := tallies[bucket.indexer]; bucket.hour > t.lastRAV {
			t.recent = t.recent.Add(sum)
			tallies[bucket.indexer] = t
		}
	}
	return tallies
}

func (l *ledger) changedVouchers() (map[graph.AllocationID]voucher, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.changed {
		return nil, false
	}
	l.changed = false
	return maps.Clone(l.vouchers), true
}

func (l *ledger) markChanged() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changed = true
}
