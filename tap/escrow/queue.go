package escrow

import (
	"cmp"
	"math/big"
	"slices"

	"graphgateway/graph"
)

// dust is the least deposit worth its gas. Indexers ignore an account of half as much.
func dust() graph.Wei { return graph.NewWei(2e17) }

// shortfall is what an account lacks, or zero while it has nine tenths of its target.
func (a *Account) shortfall() graph.Wei {
	lacking := a.Target.Sub(a.Balance)
	if lacking.Cmp(a.Target.Div(10)) < 0 {
		return graph.Wei{}
	}
	return lacking
}

// rescue is the part of the shortfall that keeps an indexer answering for now.
func (a *Account) rescue() graph.Wei {
	enough := a.Debt.Add(a.Debt.Div(4)).Max(grt(smallestTargetGRT))
	return enough.Sub(a.Balance).Min(a.shortfall())
}

// byUrgency puts first the account whose debt is the largest share of its
// balance. An indexer refuses queries when that share reaches one.
func byUrgency(a, b Account) int {
	cross := func(x, y Account) *big.Int {
		return new(big.Int).Mul(x.Debt.Big(), y.Balance.Max(graph.NewWei(1)).Big())
	}
	return cmp.Or(cross(b, a).Cmp(cross(a, b)), a.Indexer.Compare(b.Indexer))
}

// reserve orders the accounts as a queue and shares out funds as their top-ups.
// All are rescued before any is filled, so that one large account cannot leave
// the others refusing queries. A debt that all the funds would not cover, such as
// a poisoned one, is rescued last. It returns what is still wanted.
func reserve(queue []Account, funds graph.Wei) (unmet graph.Wei) {
	slices.SortFunc(queue, byUrgency)
	var coverable, beyondReach []*Account
	for i := range queue {
		if a := &queue[i]; a.Debt.Cmp(a.Balance.Add(funds)) <= 0 {
			coverable = append(coverable, a)
		} else {
			beyondReach = append(beyondReach, a)
		}
	}
	grant := func(accounts []*Account, need func(*Account) graph.Wei) {
		for _, a := range accounts {
			if more := need(a).Sub(a.TopUp).Min(funds); a.TopUp.Add(more).Cmp(dust()) >= 0 {
				a.TopUp, funds = a.TopUp.Add(more), funds.Sub(more)
			}
		}
	}
	grant(coverable, (*Account).rescue)
	grant(beyondReach, (*Account).rescue)
	grant(coverable, (*Account).shortfall)
	grant(beyondReach, (*Account).shortfall)
	for i := range queue {
		unmet = unmet.Add(queue[i].shortfall().Sub(queue[i].TopUp))
	}
	return unmet
}
