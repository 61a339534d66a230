package crosscheck

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/auth"
	"graphgateway/selection"
)

const (
	allowanceBudgets = 100
	// Callers share this many accounts, by a hash that they cannot foresee.
	accounts = 1024
	// A caller may take 1/borrowPart of the allowance from the common fund in each borrowPeriod.
	borrowPart   = 4
	borrowPeriod = time.Hour
	// oneRequest is the unit of the purse that counts requests.
	oneRequest = 1_000_000
)

// account is a caller's. A review has none, and draws on the common fund alone.
type account int

const noAccount account = -1

// need is the number of quarters of a fund that an audit must leave for more pressing ones.
type need int64

const (
	urgent  need = iota // answers of one block differ
	review              // of a finding
	routine             // a sample, or answers that may be of different blocks
)

// funds bound audits twice: by fees, and by requests, which own indexers serve for free.
type funds struct {
	share float64

	mu             sync.Mutex // is held to spend; earning takes no lock
	fees, requests purse
	since          time.Time // of the borrowing that is counted
}

// purse keeps half of what a caller's queries earn for audits of that caller's queries.
// The rest refills the common fund, which starts with the allowance and never exceeds it.
type purse struct {
	allowance int64
	common    atomic.Int64
	earned    [accounts]atomic.Int64
	borrowed  [accounts]int64
}

func newFunds(share float64, budget auth.USD) *funds {
	f := &funds{share: share}
	f.fees.allowance = allowanceBudgets * int64(min(budget, math.MaxInt32*1000))
	f.requests.allowance = allowanceBudgets * selection.MaxPicks * oneRequest
	f.fees.common.Store(f.fees.allowance)
	f.requests.common.Store(f.requests.allowance)
	return f
}

func (f *funds) earn(who account, fees auth.USD, requests int) {
	f.fees.earn(who, int64(f.share*float64(fees)))
	f.requests.earn(who, int64(f.share*float64(requests)*oneRequest))
}

func (p *purse) earn(who account, amount int64) {
	if own := &p.earned[who]; amount > 1 && own.Load() < p.allowance/borrowPart {
		own.Add(amount / 2)
		amount -= amount / 2
	}
	if amount > 0 && p.common.Load() < p.allowance {
		p.common.Add(amount)
	}
}

// spend takes the fees and the requests, or nothing.
func (f *funds) spend(who account, why need, fees auth.USD, requests int, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now.Sub(f.since) >= borrowPeriod {
		f.since = now
		clear(f.fees.borrowed[:])
		clear(f.requests.borrowed[:])
	}
	payFees, payRequests := f.fees.offer(who, why, int64(fees)), f.requests.offer(who, why, int64(requests)*oneRequest)
	if payFees == nil || payRequests == nil {
		return false
	}
	payFees()
	payRequests()
	return true
}

// offer returns what takes the amount, or nil if it cannot be had.
func (p *purse) offer(who account, why need, amount int64) func() {
	spare := func(whole int64) int64 { return whole * int64(why) / 4 }
	inCommon := amount == 0 || p.common.Load()-amount >= spare(p.allowance)
	limit := p.allowance / borrowPart
	switch {
	case who == noAccount && inCommon:
		return func() { p.common.Add(-amount) }
	case who == noAccount:
		return nil
	case inCommon && p.borrowed[who]+amount <= limit-spare(limit):
		return func() {
			p.common.Add(-amount)
			p.borrowed[who] += amount
		}
	case p.earned[who].Load() >= amount*(1+2*int64(why)): // enough must be left for both rounds of an urgent audit
		return func() { p.earned[who].Add(-amount) }
	default:
		return nil
	}
}
