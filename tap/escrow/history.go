package escrow

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"graphgateway/graph"
)

// mostUnaggregatedGRT bounds the old fees that count as debt. tap-agent counts a
// receipt until it is in a RAV, however old, but asks for one at 2 GRT by default.
// Much more than that can only be receipts that never arrived, or RAVs whose
// records are gone, and would otherwise lock up more GRT for ever.
const mostUnaggregatedGRT = 100

// history is the fees as they are saved, so that they outlive their records in Kafka.
type history struct {
	Since int64 `json:"since"` // Options.Since when it was made; with another it is void
	// Old has each indexer's fees before Through, less the RAVs that came before Through.
	Through int64                         `json:"through"`
	Old     map[graph.IndexerID]graph.Wei `json:"old,omitempty"`
	Days    []feeDay                      `json:"days,omitempty"`
}

// feeDay is an indexer's fees on one day after Through.
type feeDay struct {
	Indexer graph.IndexerID `json:"indexer"`
	First   int64           `json:"first"` // the hour of the first
	Value   graph.Wei       `json:"value"`
}

func dayOf(indexer graph.IndexerID, hour int64) feeBucket {
	return feeBucket{indexer, hour - hour%secondsPerDay}
}

// days sums the hours. The caller holds mu.
func (l *ledger) days() map[feeBucket]feeDay {
	days := map[feeBucket]feeDay{}
	for bucket, sum := range l.fees {
		key := dayOf(bucket.indexer, bucket.hour)
		d, known := days[key]
		if !known || bucket.hour < d.First {
			d.First = bucket.hour
		}
		days[key] = feeDay{bucket.indexer, d.First, d.Value.Add(sum)}
	}
	return days
}

// replayFees empties the window, and returns the time from which to read it again.
func (l *ledger) replayFees() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if since := l.since(); l.history.Since != since {
		l.history = history{Since: since}
	} else if l.history.Days == nil {
		l.history.Days = slices.Collect(maps.Values(l.days()))
	}
	clear(l.fees)
	return time.Unix(l.firstCounted(), 0)
}

func (l *ledger) since() int64 { return max(l.options.Since.Truncate(time.Hour).Unix(), 0) }

// firstCounted is the time before which a fee is already in Old, or left out. The caller holds mu.
func (l *ledger) firstCounted() int64 { return max(l.history.Through, l.since()) }

// restoreFees makes up for what a replay no longer held. The caller holds mu.
func (l *ledger) restoreFees() {
	if l.history.Days == nil {
		return
	}
	replayed := l.days()
	for _, saved := range l.history.Days {
		if lost := saved.Value.Sub(replayed[dayOf(saved.Indexer, saved.First)].Value); !lost.IsZero() {
			bucket := feeBucket{saved.Indexer, saved.First}
			l.fees[bucket] = l.fees[bucket].Add(lost)
		}
	}
	l.history.Days = nil
}

// age moves the fees before horizon into Old, and takes off what RAVs have covered
// in the same time. The caller holds mu.
func (l *ledger) age(horizon int64) {
	h := &l.history
	if horizon <= h.Through {
		return
	}
	old := map[graph.IndexerID]graph.Wei{}
	maps.Copy(old, h.Old)
	for bucket, sum := range l.fees {
		if bucket.hour < horizon {
			old[bucket.indexer] = old[bucket.indexer].Add(sum)
			delete(l.fees, bucket)
		}
	}
	// At the first start, RAVs from before the first fee on record cover none that is counted.
	from := cmp.Or(h.Through, l.firstFee, horizon)
	for _, v := range l.vouchers {
		if v.Indexer != nil {
			then, _ := v.before(from)
			now, _ := v.before(horizon)
			old[*v.Indexer] = old[*v.Indexer].Sub(now.Sub(then))
		}
	}
	maps.DeleteFunc(old, func(_ graph.IndexerID, sum graph.Wei) bool { return sum.IsZero() })
	h.Old, h.Through = old, horizon
}

// savedHistory returns what to save. Its map is never edited in place.
func (l *ledger) savedHistory() history {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.history
	h.Days = slices.SortedFunc(maps.Values(l.days()), func(a, b feeDay) int {
		return cmp.Or(cmp.Compare(a.First, b.First), a.Indexer.Compare(b.Indexer))
	})
	return h
}
