package escrow

import (
	"math/big"
	"slices"
	"time"

	"graphgateway/graph"
)

// voucher is what is known of one allocation's RAVs. It is saved, so that an
// unpaid RAV outlives its record in Kafka.
type voucher struct {
	Indexer *graph.IndexerID `json:"indexer,omitempty"` // nil until the network names it
	Created int64            `json:"created,omitempty"` // Unix seconds
	// Open keeps a paid RAV, since the next one will include its value.
	Open      bool      `json:"open,omitempty"`
	Collected graph.Wei `json:"collected"`
	// Marks has each day's first and last value, rising. It is never edited in place.
	Marks []mark `json:"marks"`

	askedAt time.Time // when the network was last asked about it
	// Collected was last read at readAt, when the indexer's account held readBalance.
	readAt      time.Time
	readBalance graph.Wei
}

type mark struct {
	Time  int64     `json:"time"` // Unix seconds
	Value graph.Wei `json:"value"`
}

func (v voucher) value() graph.Wei {
	if len(v.Marks) == 0 {
		return graph.Wei{}
	}
	return v.Marks[len(v.Marks)-1].Value
}

func (v voucher) uncollected() graph.Wei { return v.value().Sub(v.Collected) }

// paidBefore reports whether it is paid in full, and has not grown since a time.
func (v voucher) paidBefore(at int64) bool { return v.lastRaised() < at && v.uncollected().IsZero() }

func (v voucher) lastRaised() int64 {
	if len(v.Marks) == 0 {
		return 0
	}
	return v.Marks[len(v.Marks)-1].Time
}

func (v voucher) raised(next mark) voucher {
	kept := len(v.Marks)
	if kept > 0 {
		next.Time = max(next.Time, v.Marks[kept-1].Time)
	}
	if kept > 1 && v.Marks[kept-2].Time/secondsPerDay == next.Time/secondsPerDay {
		kept--
	}
	v.Marks = append(slices.Clip(v.Marks[:kept]), next)
	return v
}

// marksFrom drops the marks before a time, except for the last of them.
func (v voucher) marksFrom(at int64) []mark {
	marks := v.Marks
	for len(marks) > 1 && marks[1].Time < at {
		marks = marks[1:]
	}
	return marks
}

// before brackets the part of the RAV that is for receipts older than a time.
func (v voucher) before(at int64) (atLeast, atMost graph.Wei) {
	if v.Created >= at {
		return atLeast, atMost
	}
	for _, m := range v.Marks {
		if m.Time >= at {
			return atLeast, m.Value
		}
		atLeast = m.Value
	}
	return atLeast, atLeast
}

// tally holds the sums that make an indexer's debt.
type tally struct {
	fees        graph.Wei // in the window
	paid        graph.Wei // collected, and surely for fees in the window
	overdue     graph.Wei // not collected, and surely for fees before the window
	uncollected graph.Wei // of all RAVs
	old         graph.Wei // before the window, and in no RAV from then
	lastRAV     int64     // the time of the newest
	recent      graph.Wei // fees of the hours after that
	hasVouchers bool
}

// with adds an allocation, given the window's start. What was collected for older
// receipts must not be taken off the window's fees, which do not include them.
func (t tally) with(v voucher, start int64) tally {
	atLeast, atMost := v.before(start)
	t.paid = t.paid.Add(v.Collected.Min(v.value()).Sub(atMost))
	t.overdue = t.overdue.Add(atLeast.Sub(v.Collected))
	t.uncollected = t.uncollected.Add(v.uncollected())
	t.hasVouchers, t.lastRAV = true, max(t.lastRAV, v.lastRaised())
	return t
}

// debt is never below the unpaid RAVs and the fees since them, which stand even if
// other fees were lost. Old fees count only while the indexer is still queried,
// since only then can it refuse us.
func (t tally) debt() graph.Wei {
	debt := t.fees.Sub(t.paid).Add(t.overdue)
	if !t.fees.IsZero() {
		debt = debt.Add(t.old.Min(grt(mostUnaggregatedGRT)))
	}
	return debt.Max(t.uncollected.Add(t.recent))
}

func grt(whole uint64) graph.Wei { return graph.NewWei(1e18).Mul(whole) }

const (
	smallestTargetGRT = 2
	largestStepGRT    = 10_000
)

// target is the balance to keep for a debt: the first of 2, 4, 8 … 16,384,
// 26,384, 36,384 … GRT of which the debt is less than three fifths.
func target(debt graph.Wei) graph.Wei {
	balance, step := grt(smallestTargetGRT), grt(largestStepGRT)
	tooLow := func() bool { return debt.Mul(5).Cmp(balance.Mul(3)) >= 0 }
	for tooLow() && balance.Cmp(step) < 0 {
		balance = balance.Mul(2)
	}
	if !tooLow() {
		return balance
	}
	// Not a loop, which a poisoned debt would make endless.
	steps := new(big.Int).Quo(debt.Mul(5).Sub(balance.Mul(3)).Big(), step.Mul(3).Big())
	return balance.Add(step).Add(graph.WeiFromBig(steps.Mul(steps, step.Big())))
}
