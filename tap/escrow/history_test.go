package escrow

import (
	"encoding/json"
	"math/rand/v2"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

// indexerBooks plays an indexer's tap-agent, and Kafka with a short memory.
type indexerBooks struct {
	now          time.Time
	fees         []Fee
	ravs         []RAV
	unaggregated [5]graph.Wei
	aggregated   [5]graph.Wei
	collected    [5]graph.Wei
}

// owed is tap-agent's formula: RAVs that are not redeemed, and receipts that are in none.
func (b *indexerBooks) owed() (sum graph.Wei) {
	for i := range b.unaggregated {
		sum = sum.Add(b.unaggregated[i]).Add(b.aggregated[i].Sub(b.collected[i]))
	}
	return sum
}

// restart starts a ledger from what the last one saved, and from what Kafka still has.
func (b *indexerBooks) restart(t *testing.T, last *ledger, retention time.Duration) *ledger {
	l := newLedger(&Options{Payer: ourPayer, OtherSigners: []graph.Address{ourSigner}, Now: func() time.Time { return b.now }}, newMetrics(nil).ignored)
	if last != nil {
		history, _ := json.Marshal(last.savedHistory())
		vouchers, _ := json.Marshal(last.vouchers)
		if json.Unmarshal(history, &l.history) != nil || json.Unmarshal(vouchers, &l.vouchers) != nil {
			t.Fatal("cannot read what was saved")
		}
	}
	since := l.replayFees()
	for _, fee := range b.fees {
		if b.now.Sub(fee.Time) < retention && !fee.Time.Before(since) {
			l.addFee(fee)
		}
	}
	for _, rav := range b.ravs {
		if b.now.Sub(rav.Time) < retention {
			l.addRAV(rav)
		}
	}
	return l
}

func (b *indexerBooks) debtBy(l *ledger) graph.Wei {
	for i, collected := range b.collected {
		id := graph.AllocationID{byte(i)}
		l.setOwners(nil, []Allocation{{id, theIndexer, onDay(100), true}})
		l.setCollected(id, collected, graph.Wei{})
	}
	l.expire()
	return l.tallies()[theIndexer].debt()
}

func (b *indexerBooks) earn(l *ledger, allocation int, value graph.Wei) {
	fee := Fee{ourSigner, theIndexer, value, b.now}
	b.fees, b.unaggregated[allocation] = append(b.fees, fee), b.unaggregated[allocation].Add(value)
	l.addFee(fee)
}

func TestSmallOldReceiptsStayADebt(t *testing.T) {
	for name, retention := range map[string]time.Duration{"Kafka keeps a week": 7 * day, "Kafka keeps all": 1000 * day} {
		b := &indexerBooks{now: onDay(100.5)}
		l := b.restart(t, nil, retention)
		for n := range 56 {
			if b.now = b.now.Add(day); n%10 == 0 {
				l = b.restart(t, l, retention)
			}
			if b.earn(l, n%5, graph.NewWei(36e15)); b.debtBy(l) != b.owed() {
				t.Fatalf("%s, day %d: the debt is %s, and tap-agent counts %s", name, n, decimal(b.debtBy(l)), decimal(b.owed()))
			}
		}
		if debt := b.debtBy(l); decimal(debt) != "2.016" || target(debt) != grt(4) {
			t.Errorf("%s: the debt is %s", name, decimal(debt))
		}
		if debt := b.debtBy(b.restart(t, nil, retention)); retention > 56*day && debt != b.owed() {
			t.Errorf("%s: a first start finds a debt of %s", name, decimal(debt))
		}
	}
}

func TestDebtFollowsTapAgentThroughRestarts(t *testing.T) {
	trigger := grt(2)
	for seed := range uint64(20) {
		random, b := rand.New(rand.NewPCG(seed, 15)), &indexerBooks{now: onDay(100.1)}
		retention, pace := []time.Duration{3 * day, 1000 * day}[seed%2], []uint64{1e16, 1e17, 1e18}[seed%3]
		l := b.restart(t, nil, retention)
		for step := range 500 {
			if b.now = b.now.Add(time.Duration(1+random.IntN(12)) * time.Hour); random.IntN(20) == 0 {
				l = b.restart(t, l, retention)
			}
			i := random.IntN(5)
			if b.earn(l, i, graph.NewWei(1+random.Uint64N(pace))); b.unaggregated[i].Cmp(trigger) >= 0 {
				b.aggregated[i], b.unaggregated[i] = b.aggregated[i].Add(b.unaggregated[i]), graph.Wei{}
				b.ravs = append(b.ravs, RAV{ourSigner, tap.CollectionOf(graph.AllocationID{byte(i)}), b.aggregated[i], b.now})
				l.addRAV(b.ravs[len(b.ravs)-1])
			}
			if random.IntN(10) == 0 {
				b.collected[i] = b.aggregated[i]
			}
			// Each allocation's first RAV in the window may be counted although it is paid.
			if debt := b.debtBy(l); debt.Cmp(b.owed()) < 0 || debt.Cmp(b.owed().Add(grt(30))) > 0 {
				t.Fatalf("seed %d, step %d: the debt is %s, and tap-agent counts %s", seed, step, decimal(debt), decimal(b.owed()))
			}
		}
	}
}

func TestANewCutoffVoidsTheSavedFees(t *testing.T) {
	b := newBooks()
	b.fee(50, 1)
	b.fee(90, 1000)
	b.debt()
	b.options.Since = onDay(95)
	if since := b.replayFees(); !since.Equal(onDay(95)) {
		t.Errorf("reads from %v", since)
	}
	if b.fee(96, 2); b.debt() != grt(2) {
		t.Errorf("the debt is %s", decimal(b.debt()))
	}
}
