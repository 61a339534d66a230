package looptest

import (
	"context"
	"errors"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"graphgateway/graph"
	"graphgateway/tap"
	"graphgateway/tap/escrow"
)

func TestPausesAndResumes(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	c.subtest("from an empty wallet", func(t *testing.T, c *chain) {
		s := newPenniless(c)
		if pause := s.run(nil, escrow.PauseNoGas).Pause; !strings.Contains(pause.Detail, "send ETH to "+s.payer.Address().String()) {
			t.Errorf("the pause says %q", pause.Detail)
		}
		c.giveEther(s.payer, graph.NewWei(1000))
		s.run(nil, escrow.PauseNoGas)
		c.giveEther(s.payer, grt(1))
		s.run(nil, escrow.PauseNoGRT)
		c.setGRT(s.payer, grt(40))
		s.run(nil, escrow.PauseNoGRT)
		s.wantEscrow(37.5, 2.5)
		c.setGRT(s.payer, grt(10)) // now the small one is nearer to refusing
		s.run(nil, escrow.PauseNoGRT)
		s.wantEscrow(37.5, 12.5)
		c.setGRT(s.payer, grt(100))
		s.wantFundedOnce(5)
	})
	c.subtest("the daily limit survives restarts", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		s.options.DailyLimit = grt(50)
		for _, s.ahead = range []time.Duration{0, time.Minute, 23 * time.Hour} {
			s.run(nil, escrow.PauseDailyLimit)
			equal(t, "the payer's GRT", c.grtOf(s.payer.address), grt(950))
		}
		s.ahead = 24 * time.Hour
		s.wantFundedOnce(3)
	})
	c.subtest("an allowance that is not ours to raise", func(_ *testing.T, c *chain) {
		s := newSolo(c)
		s.options.Allowance = graph.Wei{}
		s.run(nil, escrow.PauseNoAllowance)
		unlimited := graph.WeiFromUint128(1<<63, 0).Mul(1 << 63)
		c.call(s.payer, c.token, "approve(address,uint256)", c.escrow, unlimited.Big())
		s.wantFundedOnce(3)
	})
}

// lateBooks catches up when it is told to, with a fee just before.
type lateBooks struct {
	books
	fee     escrow.Fee
	release chan struct{}
	ready   atomic.Bool
}

func (b *lateBooks) FollowFees(ctx context.Context, since time.Time, deliver func(escrow.Fee), caughtUp func()) error {
	if _, again := <-b.release; again {
		deliver(b.fee)
		return errors.New("the broker's topic was replaced")
	}
	deliver(b.fee)
	b.ready.Store(true)
	return b.books.FollowFees(ctx, since, deliver, caughtUp)
}

func TestManager(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	c.subtest("runs only on complete records, and outlasts failures", func(t *testing.T, c *chain) {
		s, registry := newPrepared(c), prometheus.NewRegistry()
		late := &lateBooks{fee: escrow.Fee{Signer: s.signer.Address(), Indexer: large, Value: grt(30), Time: time.Now()}, release: make(chan struct{}, 1)}
		late.release <- struct{}{}
		close(late.release)
		s.options.Records, s.options.OtherSigners, s.options.MinimumDebts[large] = late, []graph.Address{s.signer.Address()}, graph.Wei{}
		s.options.Interval, s.options.Metrics = time.Millisecond, registry
		ctx, stop := context.WithCancel(patient(t))
		heads := 0
		s.setNode(func(call *rpcCall) {
			equal(t, "having caught up", late.ready.Load(), true)
			call.serve()
			if call.Method == methodHead {
				switch heads++; heads {
				case 1:
					call.err = errors.New("over quota")
				case 4: // after the reads before and after the deposit
					stop()
				}
			}
		})
		manager := must(escrow.New(s.options))
		defer manager.Close()
		defer stop()
		must(0, manager.Run(ctx))
		s.wantEscrow(64, 16)
		const want = "# HELP escrow_deposit_ok Deposit transactions that succeeded.\n# TYPE escrow_deposit_ok counter\nescrow_deposit_ok 1\n" +
			"# HELP escrow_total_debt_grt Debt to all indexers.\n# TYPE escrow_total_debt_grt gauge\nescrow_total_debt_grt 35\n"
		if err := testutil.GatherAndCompare(registry, strings.NewReader(want), "escrow_deposit_ok", "escrow_total_debt_grt"); err != nil {
			t.Error(err)
		}
	})
	c.subtest("a dry run changes nothing", func(t *testing.T, c *chain) {
		s := newSolo(c)
		s.options.DryRun, s.options.PayerKey = true, nil
		plan := s.run(onSend(func(*rpcCall) { t.Error("it sent a transaction") }), "")
		want := []escrow.Account{
			{Indexer: large, Debt: grt(30), Target: grt(64), TopUp: grt(64)},
			{Indexer: small, Debt: grt(5), Target: grt(16), TopUp: grt(16)},
		}
		if !slices.Equal(plan.Accounts, want) || len(plan.Steps) != 2 {
			t.Errorf("got %+v", plan)
		}
		equal(t, "the count of files", len(must(os.ReadDir(s.options.Dir))), 0)
	})
	c.subtest("explains a wrong setup without the node's key", func(t *testing.T, c *chain) {
		s := newSolo(c)
		wantError := func(node func(*rpcCall), want string) {
			if _, err := s.try(t.Context(), node); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), rpcKey) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		wantError(func(call *rpcCall) { call.err = errors.New(rpcKey + " has expired") }, "has expired")
		wantError(func(call *rpcCall) { call.status = http.StatusTooManyRequests }, "429")
		s.options.Contracts.Token = graph.Address{0xee}
		wantError(nil, "no such contract")
		s.options.ChainID++
		wantError(nil, "another chain: 1337")
	})
	c.subtest("warns of another payer's signer", func(t *testing.T, c *chain) {
		first, second := newSolo(c), newSolo(c)
		second.options.Signers = first.options.Signers
		first.run(nil, "")
		if warnings := second.wantFundedOnce(2).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "belongs to payer") {
			t.Errorf("the warnings are %q", warnings)
		}
	})
	c.subtest("an unpaid RAV outlives Kafka and the subgraph", func(t *testing.T, c *chain) {
		s, allocation := newSolo(c), graph.AllocationID{7}
		rav := tap.RAV{Collection: tap.CollectionOf(allocation), Payer: s.payer.Address(), DataService: c.admin.Address(), ServiceProvider: large, Value: grt(30)}
		known := &books{
			ravs:        []escrow.RAV{{Address: rav.Payer, Collection: rav.Collection, Value: rav.Value, Time: time.Now()}},
			allocations: []escrow.Allocation{{ID: allocation, Indexer: large}, {ID: graph.AllocationID{8}, Indexer: small}},
		}
		s.options.MinimumDebts, s.options.Records, s.options.Network = nil, known, known
		s.run(nil, "")
		s.wantEscrow(64, 0)
		s.options.FundIdle = true
		s.run(nil, "")
		s.wantEscrow(64, 2)

		s.ahead, s.options.Records, s.options.Network = 60*24*time.Hour, &books{}, &books{down: errors.New("down")}
		equal(t, "the debt", s.run(nil, "").Accounts[0].Debt, grt(30))
		rav.Value = grt(20)
		c.collect(must(rav.Sign(tap.NewDomain(s.options.ChainID, graph.Address(c.collector)), s.signer.SigningKey)))
		equal(t, "the debt after a collection", s.run(nil, "").Accounts[0].Debt, grt(10))
	})
	c.subtest("reclaims idle accounts", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		s.run(nil, "")
		s.options.MinimumDebts, s.ahead = nil, 29*24*time.Hour
		s.wantFundedOnce(2) // it was not asked to
		s.options.ReclaimIdle, s.ahead = true, 27*24*time.Hour
		s.wantFundedOnce(2) // too soon
		s.ahead = 29 * 24 * time.Hour
		s.run(nil, "")
		s.wantEscrow(0, 0)
		s.options.MinimumDebts = map[graph.IndexerID]graph.Wei{small: grt(5)}
		c.skip(2 * thawSeconds * time.Second)
		equal(t, "the count of accounts", len(s.run(nil, "").Accounts), 1)
		s.wantEscrow(0, 16)
		equal(t, "the payer's GRT", c.grtOf(s.payer.address), grt(984))
	})
}
