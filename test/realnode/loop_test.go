package realnode

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/testkit/anviltest"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/kafka"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// priceWei is the indexer's price. At the load's pace it uses up a first deposit
// in 80 s, and its sums do not fit a float64.
const priceWei = 3_141_592_653_589_793

// hurried makes indexer-rs take that price, ask for a RAV at 0.2 GRT, and wait
// seconds where it would wait minutes. Its rules for denying a payer are the defaults.
const hurried = `
	service.tap.max_receipt_value_grt = "0.01"
	subgraphs.network.syncing_interval_secs = 2
	subgraphs.network.recently_closed_allocation_buffer_secs = 20
	tap.rav_request.trigger_value_divisor = 100
	tap.rav_request.timestamp_buffer_secs = 10`

// loop is all of an operator's processes, an indexer, and the chain between them.
type loop struct {
	t          *testing.T
	chain      *paymentChain
	node       *Node
	indexer    agent
	broker     kafkatest.Broker
	load       *load
	deployment graph.DeploymentID

	// The config, which a process reads when it starts.
	base         settings
	signer       anviltest.Wallet
	otherSigners []string

	replicas                     []*program
	aggregator, manager, rollups *program

	crash crash
}

// program is a command of the binary, which keeps its ports and data_dir over restarts.
type program struct {
	*proctest.Process
	command       []string
	dir           string
	port, metrics int
}

// TestPaymentLoop follows the money from a client's query to the indexer's wallet,
// with nothing of ours on the indexer's side. It is not parallel, since it keeps a pace.
func TestPaymentLoop(t *testing.T) {
	for _, name := range []string{envAgent, envService, anviltest.EnvContracts} {
		need(t, name)
	}
	l := startLoop(t)
	l.killManager()
	l.audit("the escrow manager was killed")
	l.must(same("the count of deposits", len(l.chain.deposits()), 2))
	l.killGateway()
	l.audit("a gateway was killed")
	l.killAggregator()
	l.audit("the aggregator and the rollups were killed")

	// The first allocation has receipts and RAVs of both signers.
	old := l.rotateSigner()
	l.awaitRAV()
	l.audit("the signer was rotated")
	l.closeAndCollect()
	l.audit("the first allocation was collected")
	l.load.stop()
	l.closeAndCollect()
	b := l.audit("the second allocation was collected")

	l.must(same("what the indexer was paid", l.chain.GRTOf(t, l.chain.indexer), b.Stored))
	l.must(same("the sum of both signers' receipts", b.BySigner[old.Address()].Add(b.BySigner[l.signer.Address()]), b.Stored))
	l.must(same("the count of signers", len(b.BySigner), 2))
	Eventually(t, patience, func() error { return l.ravsPublished(b) })
	t.Logf("the old signer promised %s wei and the new one %s; the deposits were %v; the rollups wrote %d records of fees",
		b.BySigner[old.Address()], b.BySigner[l.signer.Address()], l.chain.deposits(), len(l.records(kafka.TopicIndexerFees)))
}

func startLoop(t *testing.T) *loop {
	s := Start(t)
	l := &loop{t: t, node: s.Node(Healthy), deployment: s.Deployment(Healthy), chain: startPaymentChain(t), broker: kafkatest.NewEmbedded(t), signer: anviltest.NewWallet()}
	s.Chain.Run()
	l.aggregator, l.manager, l.rollups = l.newProgram("aggregator"), l.newProgram("escrow"), l.newProgram("rollups")
	l.replicas = []*program{l.newProgram(), l.newProgram()}

	network := startNetwork(t, l.chain.parties(), l.chain.entities)
	network.allocate(t, l.deployment, allocationEpoch)
	network.allocate(t, l.deployment, allocationEpoch+1)
	service := newService(t, l.node, network, fmt.Sprintf("%s\ntap.sender_aggregator_endpoints.%s = %q", hurried, network.payer, "http://"+loopback(l.aggregator.port)))
	s.postgres.Psql(service.database, "-c", fmt.Sprintf(`insert into "CostModels" (deployment, model) values ('global', 'default => 0.%018d;')`, priceWei))
	l.base = service.settings()

	l.start(l.manager)
	l.start(l.aggregator)
	l.start(l.rollups)
	await(t, l.manager.Process, func() error { return same("the escrow", l.chain.balance(), graph.WeiFromGRT(2)) })
	l.awaitAuthorized(l.signer)
	l.node.AwaitHead(Healthy)
	awaitPorts(t, l.aggregator.Process, l.aggregator.port) // tap-agent denies a payer whose aggregator it cannot reach at start
	l.indexer = startAgent(t, service)
	service.start(t)
	for _, replica := range l.replicas {
		l.startReplica(replica)
	}
	l.load = startLoad(t, "/api/deployments/id/"+l.deployment.String(), l.replicas[0].port, l.replicas[1].port)
	return l
}

func (l *loop) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *loop) newProgram(command ...string) *program {
	return &program{command: command, dir: l.t.TempDir(), port: porttest.Reserve(l.t), metrics: porttest.Reserve(l.t)}
}

// configure writes a program's config as it now is, and returns its path.
func (l *loop) configure(p *program) string {
	config := withBasics(l.t, l.base)
	config["receipts"].(settings)["signer"] = l.signer.Hex
	maps.Copy(config, settings{
		"data_dir": "data", "port_api": p.port, "port_metrics": p.metrics, "log_json": true,
		"query_fees_target": 400e-6, "discovery_interval_seconds": 2,
		"kafka":      settings{"bootstrap.servers": l.broker.Addr()},
		"aggregator": settings{"host": "127.0.0.1", "port": p.port, "port_metrics": p.metrics},
		"escrow": settings{
			"secret_key": "file:payer.key", "rpc_url": l.chain.anvil.URL, "grt_contract": l.chain.Token, "payments_escrow_contract": l.chain.Escrow,
			"signers": l.otherSigners, "fund_idle_indexers": true, "update_interval_seconds": 1, "port_metrics": p.metrics,
		},
	})
	text, err := json.Marshal(config)
	path := filepath.Join(p.dir, "gateway.json")
	l.must(errors.Join(err, os.WriteFile(path, text, 0o600), os.WriteFile(filepath.Join(l.manager.dir, "payer.key"), []byte(l.chain.payer.Hex), 0o600)))
	return path
}

func (l *loop) start(p *program, flags ...string) {
	l.t.Helper()
	p.Process = proctest.Gateway(l.t, "info,client_request=warn,indexer_request=warn", slices.Concat(p.command, []string{l.configure(p)}, flags)...)
}

func (l *loop) startReplica(p *program) {
	l.t.Helper()
	l.start(p)
	await(l.t, p.Process, func() error {
		request, _ := http.NewRequest(http.MethodGet, "http://"+loopback(p.port)+"/ready", nil) // the URL is valid
		reply, err := do(request)
		return errors.Join(err, same("the status of /ready", reply.Status, http.StatusOK))
	})
}

func (l *loop) restart(programs ...*program) {
	l.t.Helper()
	for _, p := range programs {
		p.Stop(l.t)
		l.start(p)
	}
}

func (l *loop) awaitAuthorized(signer anviltest.Wallet) {
	l.t.Helper()
	await(l.t, l.manager.Process, func() error { return same("the signer's authorization", l.chain.authorized(signer.Account()), true) })
}

// awaitBooks returns the indexer's books once they meet a condition.
func (l *loop) awaitBooks(what string, met func(books) bool) (b books) {
	l.t.Helper()
	for deadline, ticks := time.Now().Add(patience), time.Tick(time.Second); ; <-ticks {
		if b = l.indexer.books(l.t); met(b) {
			return b
		}
		if time.Now().After(deadline) {
			l.t.Fatalf("after %v the indexer lacks %s: %+v", patience, what, b)
		}
	}
}

// awaitRAV returns once tap-agent has a RAV that covers receipts from now.
func (l *loop) awaitRAV() {
	l.t.Helper()
	now := uint64(time.Now().UnixNano())
	l.awaitBooks("a new RAV", func(b books) bool {
		return slices.ContainsFunc(b.RAVs, func(rav storedRAV) bool { return rav.TimestampNs > now })
	})
}

// killManager strikes while the first top-up is sent but not mined. The node then
// forgets the transaction, so the next manager must send it again.
func (l *loop) killManager() {
	sent := func() error { return same("the count of pending transactions", l.chain.pendingTransactions(), 1) }
	// The top-up is due at 1.2 GRT.
	l.awaitBooks("1 GRT of receipts", func(b books) bool { return b.Stored.Cmp(graph.WeiFromGRT(1)) > 0 })
	l.chain.setMining(false)
	await(l.t, l.manager.Process, sent)
	l.manager.Kill()
	l.chain.anvil.Call(l.t, nil, "anvil_dropAllTransactions")
	l.start(l.manager)
	await(l.t, l.manager.Process, sent)
	l.chain.setMining(true)
	await(l.t, l.manager.Process, func() error { return same("the escrow", l.chain.balance(), graph.WeiFromGRT(4)) })
}

// killGateway strikes while the indexer works on a query whose receipt it has taken.
func (l *loop) killGateway() {
	victim := l.replicas[0]
	caught, release := l.node.Database.Hold("held back")
	defer release()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		l.load.sendTo(victim.port, `{ swaps(first: 1, where: {id_not: "held back"}) { blockNumber } }`)
	}()
	select {
	case <-caught:
	case <-ended:
		l.t.Fatal("the query never reached the database")
	}
	l.load.takeOut(victim.port)
	l.crash = crash{port: victim.port, from: time.Now()}
	victim.Kill()
	release()
	l.load.drain(victim.port)
	l.crash.until = time.Now()
	l.startReplica(victim)
	l.load.putBack(victim.port)
}

// killAggregator leaves it down until tap-agent has missed it.
func (l *loop) killAggregator() {
	const failures = "tap_ravs_failed_total_by_version"
	before, err := scrape(l.indexer.metrics)
	l.must(err)
	l.aggregator.Kill()
	l.rollups.Kill()
	Eventually(l.t, patience, func() error {
		now, err := scrape(l.indexer.metrics)
		return errors.Join(err, same("whether a request for a RAV has failed", now[failures] > before[failures], true))
	})
	signed := l.indexer.books(l.t).Signed
	l.start(l.aggregator)
	l.start(l.rollups)
	l.awaitBooks("a RAV from the new aggregator", func(b books) bool { return b.Signed > signed })
}

// rotateSigner follows the runbook, and returns the old signer.
func (l *loop) rotateSigner() anviltest.Wallet {
	old, next := l.signer, anviltest.NewWallet()
	l.otherSigners = []string{next.Hex}
	l.restart(l.aggregator, l.manager)
	l.awaitAuthorized(next)

	l.signer, l.otherSigners = next, []string{old.Hex}
	check := l.newProgram("check")
	Eventually(l.t, patience, func() error {
		if l.start(check, "--query", l.deployment.String()); check.Wait(l.t) != nil {
			return errors.New(check.Log())
		}
		return nil
	})

	for _, replica := range l.replicas {
		l.load.takeOut(replica.port)
		l.load.drain(replica.port)
		replica.Stop(l.t)
		l.startReplica(replica)
		l.load.putBack(replica.port)
	}
	l.restart(l.aggregator, l.manager, l.rollups)
	return old
}

// closeAndCollect does indexer-agent's part for the allocation in use. Only its
// last RAV is collected, since tap-agent holds any receipt after a collection invalid.
func (l *loop) closeAndCollect() {
	outcomes := l.load.ended()
	newest := outcomes[len(outcomes)-1]
	l.must(same("the count of the newest query's receipts", len(newest.receipts), 1))
	id := newest.receipts[0].Allocation
	l.indexer.network.close(id)
	isLast := func(rav storedRAV) bool { return rav.Allocation == id && rav.Last }
	b := l.awaitBooks("a last RAV", func(b books) bool { return slices.ContainsFunc(b.RAVs, isLast) })
	rav, before := b.RAVs[slices.IndexFunc(b.RAVs, isLast)], l.chain.GRTOf(l.t, l.chain.indexer)
	l.must(same("the signer that the collector recovers", l.chain.Collect(l.t, rav.signed()), l.signer.Address()))
	l.must(same("what the collector moved", l.chain.GRTOf(l.t, l.chain.indexer).Sub(before), rav.Value))
}
