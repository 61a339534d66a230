package selection

import (
	"sync/atomic"

	"graphgateway/graph"
)

const (
	million       = 1_000_000
	leastFloorUSD = 0.00001
	floorGain     = 0.25
	// aim is a little under the budget, and under the 98% at which the reference
	// settles, so that moving from it with the same config does not raise the bill.
	aim = 0.97
)

// Floor steers the least that a round of indexers is paid, so that mean fees
// per query are just under the budget. It is an integral controller, safe for concurrent
// use. It holds millionths of the budget, so the exchange rate can move freely.
type Floor struct {
	least   int64
	share   atomic.Int64
	spent   atomic.Int64 // since the last Adjust
	queries atomic.Int64
}

// NewFloor starts at the whole budget, whose value is targetUSD.
func NewFloor(targetUSD float64) *Floor {
	// With a tiny target, a fixed lower bound would leave nothing to steer.
	f := &Floor{least: int64(min(leastFloorUSD/targetUSD, 0.25) * million)}
	f.share.Store(million)
	return f
}

// Terms returns what a query with this budget pays now.
func (f *Floor) Terms(budget graph.Wei) Terms {
	return Terms{Budget: budget, Floor: budget.Mul(uint64(f.share.Load())).Div(million)}
}

// Record notes all the fees of one paid query.
func (f *Floor) Record(fees, budget graph.Wei) {
	if !budget.IsZero() {
		f.spent.Add(int64(fees.GRT() / budget.GRT() * million))
		f.queries.Add(1)
	}
}

// Adjust moves the floor; one goroutine calls it once a second. It returns the
// mean fees since the last call, in budgets, if there were queries.
func (f *Floor) Adjust() (mean float64, ok bool) {
	queries := f.queries.Swap(0)
	if queries == 0 {
		return 0, false
	}
	mean = float64(f.spent.Swap(0)) / float64(queries) / million
	next := f.share.Load() + int64(floorGain*(aim-mean)*million)
	f.share.Store(min(max(next, f.least), million))
	return mean, true
}
