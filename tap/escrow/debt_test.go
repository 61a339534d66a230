package escrow

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

func amount(grt float64) graph.Wei { return graph.WeiFromGRT(grt) }

func TestTarget(t *testing.T) {
	for debt, want := range map[graph.Wei]graph.Wei{
		{}: grt(2), amount(1.2).Sub(graph.NewWei(1)): grt(2), amount(1.2): grt(4), grt(30): grt(64), grt(100): grt(256),
		grt(9830): grt(16_384), grt(9831): grt(26_384), amount(15_830.4).Sub(graph.NewWei(1)): grt(26_384), amount(15_830.4): grt(36_384),
		grt(6e14): grt(1e15 + 6384),
	} {
		if got := target(debt); got != want {
			t.Errorf("a debt of %s has a target of %s, want %s", decimal(debt), decimal(got), decimal(want))
		}
	}
	if target(graph.WeiFromGRT(math.Inf(1))).Cmp(grt(1e18)) < 0 {
		t.Error("the target wrapped round")
	}
}

// books is a ledger of one indexer, whose clock stands at day 100.
type books struct{ *ledger }

var (
	ourSigner, ourPayer = graph.Address{1}, graph.Address{2}
	theIndexer          = graph.IndexerID{3}
)

func onDay(n float64) time.Time { return time.Unix(int64(n*day.Seconds()), 0) }

func newBooks() books {
	options := &Options{Payer: ourPayer, OtherSigners: []graph.Address{ourSigner}, Now: func() time.Time { return onDay(100) }}
	return books{newLedger(options, newMetrics(nil).ignored)}
}

func (b books) fee(day, grt float64) { b.addFee(Fee{ourSigner, theIndexer, amount(grt), onDay(day)}) }

func (b books) rav(id byte, day, grt float64) {
	b.addRAV(RAV{ourSigner, tap.CollectionOf(graph.AllocationID{id}), amount(grt), onDay(day)})
}

func (b books) allocation(id byte, created, collected float64) {
	b.setOwners(nil, []Allocation{{ID: graph.AllocationID{id}, Indexer: theIndexer, Created: onDay(created)}})
	b.setCollected(graph.AllocationID{id}, amount(collected), graph.Wei{})
}

func (b books) debt() graph.Wei {
	b.expire()
	return b.tallies()[theIndexer].debt()
}

func TestDebt(t *testing.T) {
	for name, c := range map[string]struct {
		write func(books)
		want  float64
	}{
		"fees in the window":                               {func(b books) { b.fee(72, 1); b.fee(99, 2); b.fee(999, 4) }, 7},
		"old fees in no RAV":                               {func(b books) { b.fee(3, 0.5); b.fee(71.9, 1); b.fee(99, 2) }, 3.5},
		"old fees in a paid RAV":                           {func(b books) { b.fee(50, 9); b.fee(99, 2); b.rav(1, 51, 8); b.allocation(1, 40, 8) }, 3},
		"old fees in an unpaid RAV":                        {func(b books) { b.fee(50, 9); b.fee(99, 2); b.rav(1, 51, 8); b.allocation(1, 40, 0) }, 11},
		"a RAV from before the fees on record":             {func(b books) { b.fee(50, 1); b.fee(99, 2); b.rav(1, 20, 8); b.allocation(1, 10, 8) }, 3},
		"old fees whose RAVs are gone":                     {func(b books) { b.fee(50, 5000); b.fee(99, 2) }, 2 + mostUnaggregatedGRT},
		"old fees of an indexer that is no longer queried": {func(b books) { b.fee(50, 1) }, 0},
		"fees less collected":                              {func(b books) { b.fee(80, 10); b.rav(1, 81, 8); b.allocation(1, 80, 6) }, 4},
		"a RAV whose fees were lost":                       {func(b books) { b.fee(80, 1); b.rav(1, 81, 8); b.rav(1, 82, 3); b.allocation(1, 80, 2) }, 6},
		"fees after a RAV whose fees were lost":            {func(b books) { b.fee(80, 1); b.rav(1, 81, 8); b.fee(82, 2); b.allocation(1, 80, 7) }, 3},
		"collected for old fees":                           {func(b books) { b.fee(72, 10); b.rav(1, 60, 500); b.allocation(1, 50, 500) }, 10},
		"an old unpaid RAV adds up":                        {func(b books) { b.fee(72, 10); b.rav(1, 60, 500); b.allocation(1, 50, 300) }, 210},
		"across the window's start": {func(b books) {
			b.fee(72, 1)
			b.fee(90, 20)
			b.rav(1, 71, 100)
			b.rav(1, 73, 101)
			b.rav(1, 91, 116)
			b.allocation(1, 60, 116)
		}, 6}, // 5 in truth, but the RAV of day 73 might have been for older fees
		"a topic shorter than the window": {func(b books) { b.fee(95, 10); b.rav(1, 90, 50); b.allocation(1, 80, 50) }, 10},
		"keyed by payer": {func(b books) {
			b.addRAV(RAV{ourPayer, tap.CollectionOf(graph.AllocationID{1}), grt(5), onDay(99)})
			b.allocation(1, 90, 0)
		}, 5},
		"someone else's": {func(b books) {
			b.addFee(Fee{graph.Address{9}, theIndexer, grt(5), onDay(99)})
			b.addRAV(RAV{graph.Address{9}, tap.CollectionOf(graph.AllocationID{1}), grt(5), onDay(99)})
			b.allocation(1, 90, 0)
		}, 0},
	} {
		b := newBooks()
		if c.write(b); b.debt() != amount(c.want) {
			t.Errorf("%s: the debt is %s, want %v", name, decimal(b.debt()), c.want)
		}
	}
}

// When every receipt gets into a RAV within the hour, the true debt is known.
func TestDebtIsNeverBelowTheTruthNorFarAbove(t *testing.T) {
	for seed := range uint64(40) {
		random, b := rand.New(rand.NewPCG(seed, 0)), newBooks()
		var truth, slack float64
		for id := range byte(4) {
			created, value := float64(40+random.IntN(59)), 0.0
			for at := created; at < min(created+30, 100); at += 0.25 {
				fee := float64(1 + random.IntN(3))
				value += fee
				b.fee(at, fee)
				b.rav(id, at+0.01, value)
			}
			collected := float64(random.IntN(int(value) + 1))
			b.allocation(id, created, collected)
			truth, slack = truth+value-collected, slack+3
			if marks := len(b.vouchers[graph.AllocationID{id}].Marks); marks > 2*31 {
				t.Fatalf("seed %d: %d marks for 30 days", seed, marks)
			}
		}
		if got := b.debt().GRT(); got < truth-1e-6 || got > truth+slack+1e-6 {
			t.Errorf("seed %d: the debt is %v, and in truth %v", seed, got, truth)
		}
	}
}

func TestSettledAndOwnerlessVouchersAreForgotten(t *testing.T) {
	b := newBooks()
	for id := range byte(3) {
		b.rav(id, 60, 5)
	}
	b.allocation(0, 50, 5)
	b.allocation(1, 50, 4)
	b.setOwners(b.ownerless(10), nil)
	b.expire()
	if _, unpaid := b.vouchers[graph.AllocationID{1}]; !unpaid || len(b.vouchers) != 1 {
		t.Errorf("kept %v", b.vouchers)
	}
}
