package looptest

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
	"graphgateway/internal/app/payments"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/kafka"
	"graphgateway/tap/escrow"
)

// loop is a gateway, its indexers, Kafka, the aggregator and the escrow manager,
// all from one config.
type loop struct {
	*operator
	payer      wallet
	network    *devnet.Network
	gateway    *gatewaytest.Gateway
	agents     *devnet.Agents
	aggregator *proctest.Process
	broker     kafka.Settings
}

func startLoop(t *testing.T) *loop {
	l := &loop{operator: newOperator(newChain(t)), payer: newWallet()}
	var specs []devnet.IndexerSpec
	for range steps() {
		specs = append(specs, devnet.IndexerSpec{StakeGRT: 100_000})
	}
	l.network = gatewaytest.Network(t, devnet.Options{Indexers: specs})
	l.network.SetPayment(l.payer.Address(), graph.Address(l.collector), l.admin.Address())
	for _, indexer := range l.network.Indexers() {
		indexer.Reallocate() // so that all their receipts are known to be recent
	}
	settings := l.network.Config()
	settings["aggregator"] = map[string]any{"host": "127.0.0.1", "port": 0, "port_metrics": 0}
	l.configure(settings, l.payer, gatewaytest.Settings{"grt_allowance": 5})
	cfg, _, err := config.Parse(must(os.ReadFile(l.config)), filepath.Dir(l.config))
	logs := logging.New(io.Discard, "error", true)
	t.Cleanup(logs.Close)
	l.options = must(payments.EscrowOptions(must(cfg, err), logs, false))
	l.broker, _, _ = kafka.ParseSettings(cfg.Kafka)

	l.aggregator = l.command("aggregator")
	l.agents = l.network.NewAgents("http://" + l.aggregator.Await(t, `"msg":"aggregator listening".*"address":"([^"]+)"`)[1])
	l.gateway = gatewaytest.Launch(t, l.network, false, func(s gatewaytest.Settings) {
		s["query_fees_target"] = 0.0001 / 3 // so that fees are not round
	})
	l.gateway.AwaitReady(t)
	return l
}

// query sends a query that only one indexer may answer.
func (l *loop) query(indexer *devnet.Indexer) gatewaytest.Reply {
	var others []string
	for _, other := range l.network.Indexers() {
		if other != indexer {
			others = append(others, other.ID().String())
		}
	}
	return l.gateway.Query(l.t, devnet.Query, "graph-exclude-indexers", strings.Join(others, ","))
}

// earn has an indexer answer queries and ask for a RAV.
func (l *loop) earn(indexer *devnet.Indexer, queries int) {
	for range queries {
		l.query(indexer).Answer(l.t)
	}
	if l.t.Failed() {
		l.t.FailNow()
	}
	must(0, l.agents.Request(l.t.Context(), time.Now()))
}

// poison exports an old, huge fee for an address that is no indexer.
func (l *loop) poison(stranger graph.IndexerID) {
	exporter := must(kafka.NewExporter(kafka.ExporterOptions{Settings: l.broker, Signer: l.network.Contracts().Signer}))
	exporter.Query(&kafka.Query{Time: time.Now().Add(-2 * time.Hour), Attempts: []kafka.Attempt{{Indexer: stranger, Fee: grt(1e9)}}})
	must(0, exporter.Close(patient(l.t)))
}

// awaitKafka returns once the topics add up to what the indexers hold.
func (l *loop) awaitKafka(stranger graph.IndexerID) {
	l.t.Helper()
	_, fees := l.network.Totals()
	ctx, done := context.WithCancel(patient(l.t))
	defer done()
	var sum graph.Wei
	must(0, l.options.Records.FollowFees(ctx, time.Time{}, func(fee escrow.Fee) {
		if fee.Indexer != stranger {
			sum = sum.Add(fee.Value)
		}
		if sum.Cmp(fees) >= 0 {
			done()
		}
	}, func() {}))

	missing := map[escrow.RAV]bool{}
	for _, rav := range l.agents.RAVs() { // under the signer, as the Rust manager needs
		missing[escrow.RAV{Address: l.network.Contracts().Signer, Collection: rav.Collection, Value: rav.Value}] = true
	}
	ctx, done = context.WithCancel(patient(l.t))
	defer done()
	must(0, l.options.Records.FollowRAVs(ctx, func(rav escrow.RAV) {
		rav.Time = time.Time{}
		if delete(missing, rav); len(missing) == 0 {
			done()
		}
	}, func() {}))
	if sum != fees || len(missing) > 0 {
		l.t.Fatalf("Kafka has fees of %s, want %s, and lacks the RAVs %v", sum, fees, missing)
	}
}

// wantDebts checks that each indexer is owed its receipts less what it was paid.
func (l *loop) wantDebts(plan *escrow.Plan, accounts int) {
	l.t.Helper()
	if len(plan.Accounts) != accounts {
		l.t.Fatalf("want %d accounts, got %+v", accounts, plan.Accounts)
	}
	debts := map[graph.IndexerID]graph.Wei{}
	for _, account := range plan.Accounts {
		debts[account.Indexer] = account.Debt
	}
	for _, indexer := range l.network.Indexers()[:accounts] {
		_, promised := indexer.Totals()
		paid := l.grtOf(common.Address(indexer.ID()))
		equal(l.t, "the debt to "+indexer.Name(), debts[indexer.ID()], promised.Sub(paid))
		equal(l.t, "the escrow of "+indexer.Name(), l.escrowOf(l.payer, indexer.ID()), grt(2).Sub(paid))
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestMoneyGoesRoundTheLoop(t *testing.T) {
	t.Parallel()
	l, stranger := startLoop(t), graph.IndexerID{0xbd}
	indexers := l.network.Indexers()
	last := indexers[len(indexers)-1]
	l.poison(stranger)
	l.giveEther(l.payer, grt(1))
	l.setGRT(l.payer, grt(100))
	l.run(nil, "") // authorizes the signer

	// Each round a new indexer earns fees, and the manager dies while it funds them.
	backup := t.TempDir()
	for round, at := range steps() {
		indexer := indexers[round]
		l.earn(indexer, 2+round)
		if indexer != last {
			indexer.Reallocate() // the manager never sees the RAV's allocation open
		}
		l.awaitKafka(stranger)
		approvals := 1 - round%2 // an allowance of 5 lasts for two deposits
		l.kill(approvals, at)
		if round == 0 {
			must(0, os.CopyFS(backup, os.DirFS(l.options.Dir)))
		}
		plan := l.run(nil, "")
		l.wantDebts(plan, round+1)
		equal(t, "killed "+at.name+", the sum of deposits", plan.Spent, grt(2).Mul(uint64(round+1)))
	}

	// A RAV builds on an earlier one, and a refused receipt is in none.
	l.earn(last, 3)
	last.SetFault(devnet.FaultNoEscrow)
	if l.query(last).Failure() == nil {
		t.Error("the indexer took a receipt that it should refuse")
	}
	l.gateway.Stop()
	l.aggregator.Stop(t)
	l.awaitKafka(stranger)

	var accepted, collected graph.Wei
	for _, indexer := range indexers {
		_, value := indexer.AcceptedTotals()
		accepted = accepted.Add(value)
	}
	for _, rav := range l.agents.RAVs() {
		equal(t, "the signer that the collector recovers", l.collect(rav), l.network.Contracts().Signer)
		collected = collected.Add(l.grtOf(common.Address(rav.ServiceProvider)))
	}
	plan := l.run(nil, "")
	l.wantDebts(plan, len(indexers))
	equal(t, "what the indexers collected", collected, accepted)
	equal(t, "the escrow contract's GRT", l.grtOf(l.escrow), grt(12).Sub(collected))
	equal(t, "the payer's GRT", l.grtOf(l.payer.address), grt(88))
	equal(t, "the count of transactions", l.transactionsOf(l.payer), 1+3+6)
	count, promised := l.network.Totals()
	t.Logf("%d receipts promised %s wei, of which %s were accepted, aggregated and collected; the collector recovered %s",
		count, promised, collected, l.network.Contracts().Signer)

	// The commands find the files as the first manager to be killed left them.
	must(0, os.RemoveAll(l.options.Dir))
	must(0, os.CopyFS(l.options.Dir, os.DirFS(backup)))
	l.runCommands(last)
	equal(t, "the count of transactions after both commands", l.transactionsOf(l.payer), 1+3+6)
}

// runCommands runs `gateway escrow` for two cycles, and then with --dry-run.
func (l *loop) runCommands(owed *devnet.Indexer) {
	t, manager := l.t, l.command("escrow")
	manager.Await(t, cycleEnded+`(?s:.*)`+cycleEnded)
	manager.Stop(t)

	dryRun := l.command("escrow", "--dry-run")
	must(0, dryRun.Wait(t))
	if row := owed.ID().String() + ` +0\.000\d+ +1\.99\d+ +2 +0\n(?s:.*)Warning: fees name 1 address`; !regexp.MustCompile(row).MatchString(dryRun.Log()) {
		t.Errorf("the table lacks %s", row)
	}
	t.Log("\n" + dryRun.Log())
}
