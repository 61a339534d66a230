package auth

import (
	"net/netip"
	"strings"
	"time"

	"graphgateway/auth/internal/ledger"
)

// allowances yields the key's own and then its pools'.
func (g *Grant) allowances(yield func(int, allowance) bool) {
	if g.ledger == nil || !yield(0, g.allowance) || g.stored == nil {
		return
	}
	for i, pool := range g.stored.pools {
		if !yield(i+1, pool) {
			return
		}
	}
}

// takeAll takes from every allowance, or gives back what it took before the first refusal.
func (g *Grant) takeAll(take func(allowance) *ledger.Refusal, giveBack func(allowance)) error {
	for i, a := range g.allowances {
		refusal := take(a)
		if refusal == nil {
			continue
		}
		for j, earlier := range g.allowances {
			if j < i {
				giveBack(earlier)
			}
		}
		if i > 0 {
			refusal = &ledger.Refusal{Message: strings.Replace(refusal.Message, "this API key", "this API key's plan", 1), Wait: refusal.Wait}
		}
		return limitError(refusal)
	}
	return nil
}

// Admit counts a query against the rate limits of the caller and of the key.
// A query that either refuses counts against neither.
func (g *Grant) Admit(caller netip.Addr) error {
	return g.takeAll(func(a allowance) *ledger.Refusal {
		if a.limits.RatePerSecond <= 0 && a.limits.RatePerCaller <= 0 {
			return nil
		}
		return g.ledger.Admit(a.account, a.limits.RatePerSecond, a.limits.RatePerCaller, callerNetwork(caller), time.Now())
	}, func(allowance) {})
}

// Begin takes a query's place in the monthly quota. Settle or Abandon must follow if it succeeds.
func (g *Grant) Begin() error {
	if g.stored != nil && g.stored.exhausted != "" {
		return refuse(PaymentRequired, g.stored.exhausted)
	}
	err := g.takeAll(func(a allowance) *ledger.Refusal {
		if a.limits.MonthlyQueries == 0 {
			return nil
		}
		return g.ledger.Begin(a.account, a.limits.MonthlyQueries, time.Now())
	}, g.leaveQuota)
	if err == nil {
		g.begun.Add(1)
	}
	return err
}

// Abandon gives up the place of a query that will not be settled.
func (g *Grant) Abandon() {
	if g.end() {
		for _, a := range g.allowances {
			g.leaveQuota(a)
		}
	}
}

func (g *Grant) leaveQuota(a allowance) {
	if a.limits.MonthlyQueries > 0 {
		g.ledger.Release(a.account, ledger.Hold{Queries: 1}, time.Now())
	}
}

// end reports whether a Begin was still open, and closes it.
func (g *Grant) end() bool {
	for {
		if open := g.begun.Load(); open == 0 || g.begun.CompareAndSwap(open, open-1) {
			return open > 0
		}
	}
}

// Reserve sets fees aside before their receipts are signed. A query may call it
// several times, and must pass the sum of the successful calls to Settle.
func (g *Grant) Reserve(amount USD) error {
	return g.takeAll(func(a allowance) *ledger.Refusal {
		return g.ledger.Reserve(a.account, ledger.USD(amount), ledger.USD(a.limits.MonthlyCap), time.Now())
	}, func(a allowance) {
		g.ledger.Release(a.account, ledger.Hold{Fees: ledger.USD(amount)}, time.Now())
	})
}

// Settle counts a query and what it spent, and releases what it reserved.
func (g *Grant) Settle(reserved, spent USD) {
	begun := g.end()
	for _, a := range g.allowances {
		held := ledger.Hold{Fees: ledger.USD(reserved)}
		if begun && a.limits.MonthlyQueries > 0 {
			held.Queries = 1
		}
		g.ledger.Settle(a.account, held, ledger.USD(spent), time.Now())
	}
}
