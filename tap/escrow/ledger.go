package escrow

import (
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
)

const (
	day = 24 * time.Hour
	// feeWindow is how long a receipt that is in no RAV is taken to be a debt.
	// Many never will be in one, such as those of requests that did not arrive.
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

// horizon is the start of the oldest hour whose fees count.
func (l *ledger) horizon() time.Time {
	oldest := l.options.Now().Add(-feeWindow)
	if l.options.Since.After(oldest) {
		oldest = l.options.Since
	}
	return oldest.Truncate(time.Hour)
}

// notFuture keeps a record with a wrong clock from counting for ever.
func (l *ledger) notFuture(at time.Time) int64 { return min(at.Unix(), l.options.Now().Unix()) }

func (l *ledger) forgetFees() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.fees)
}

func (l *ledger) addFee(fee Fee) {
	if !l.signers[fee.Signer] || fee.Value.IsZero() || fee.Time.Before(l.horizon()) {
		return
	}
	at := l.notFuture(fee.Time)
	bucket := feeBucket{fee.Indexer, at - at%3600}
	l.mu.Lock()
	defer l.mu.Unlock()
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

// expire drops the fees and vouchers that can no longer change a debt.
func (l *ledger) expire() {
	horizon := l.horizon().Unix()
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.fees, func(bucket feeBucket, _ graph.Wei) bool { return bucket.hour < horizon })
	for id, v := range l.vouchers {
		v.Marks = v.marksFrom(horizon)
		l.vouchers[id] = v
		ownerless := v.Indexer == nil && !v.askedAt.IsZero()
		if len(v.Marks) == 0 || v.Marks[len(v.Marks)-1].Time < horizon && (ownerless || v.uncollected().IsZero()) {
			delete(l.vouchers, id)
			l.changed = true
		}
	}
}

// ownerless returns up to limit allocations whose indexer is due to be asked for.
func (l *ledger) ownerless(limit int) (ids []graph.AllocationID) {
	now := l.options.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, v := range l.vouchers {
		if v.Indexer == nil && now.Sub(v.askedAt) >= lookupRetry && len(ids) < limit {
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
			v.Indexer, v.Created = &allocation.Indexer, allocation.Created.Unix()
			return true
		})
	}
}

func (l *ledger) setCollected(id graph.AllocationID, collected graph.Wei) {
	l.edit(id, func(v *voucher) bool {
		changed := v.Collected != collected
		v.Collected = collected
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

// uncollected returns each indexer's allocations whose RAV is not known to be paid in full.
func (l *ledger) uncollected() map[graph.IndexerID][]graph.AllocationID {
	l.mu.Lock()
	defer l.mu.Unlock()
	open := map[graph.IndexerID][]graph.AllocationID{}
	for id, v := range l.vouchers {
		if v.Indexer != nil && !v.uncollected().IsZero() {
			open[*v.Indexer] = append(open[*v.Indexer], id)
		}
	}
	return open
}

// tallies returns the sums of every indexer that the records name.
func (l *ledger) tallies() map[graph.IndexerID]tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The window starts at the oldest fee, since the topics may hold less than 28 days.
	tallies, start := map[graph.IndexerID]tally{}, l.options.Now().Unix()
	for bucket, sum := range l.fees {
		t := tallies[bucket.indexer]
		t.fees = t.fees.Add(sum)
		tallies[bucket.indexer], start = t, min(start, bucket.hour)
	}
	for _, v := range l.vouchers {
		if v.Indexer != nil {
			tallies[*v.Indexer] = tallies[*v.Indexer].with(v, start)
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
