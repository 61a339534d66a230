package looptest

import (
	"context"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/tap/escrow"
)

// Their debts of 30 and 5 GRT make targets of 64 and 16.
var large, small = graph.IndexerID{1}, graph.IndexerID{2}

// solo is a manager without a gateway: a new payer, whose debts are configured.
type solo struct {
	*operator
	payer, signer wallet
	ahead         time.Duration // of the manager's clock
}

// books stands in for Kafka and the network subgraph.
type books struct {
	ravs        []escrow.RAV
	allocations []escrow.Allocation
	down        error
}

func (*books) FollowFees(ctx context.Context, _ time.Time, _ func(escrow.Fee), caughtUp func()) error {
	caughtUp()
	<-ctx.Done()
	return nil
}

func (b *books) FollowRAVs(ctx context.Context, deliver func(escrow.RAV), caughtUp func()) error {
	for _, rav := range b.ravs {
		deliver(rav)
	}
	return b.FollowFees(ctx, time.Time{}, nil, caughtUp)
}

func (b *books) ActiveIndexers(context.Context) (active []graph.IndexerID, err error) {
	for _, allocation := range b.allocations {
		active = append(active, allocation.Indexer)
	}
	return active, b.down
}

func (b *books) Allocations(context.Context, []graph.AllocationID) ([]escrow.Allocation, error) {
	return b.allocations, b.down
}

// newPenniless returns a manager whose payer has neither GRT nor ETH.
func newPenniless(c *chain) *solo {
	s := &solo{operator: newOperator(c), payer: newWallet(), signer: newWallet()}
	s.options = escrow.Options{
		RPC: s.url, ChainID: devnet.ChainID, Dir: c.t.TempDir(),
		Contracts: escrow.Contracts{
			Token: graph.Address(c.token), Escrow: graph.Address(c.escrow), Collector: graph.Address(c.collector), DataService: c.admin.Address(),
		},
		Payer: s.payer.Address(), PayerKey: s.payer.SigningKey, Signers: []*graph.SigningKey{s.signer.SigningKey}, AuthorizeSigners: true,
		Records: &books{}, Network: &books{}, MinimumDebts: map[graph.IndexerID]graph.Wei{large: grt(30), small: grt(5)},
		Allowance: grt(1000), DailyLimit: grt(1000),
		Now: func() time.Time { return time.Now().Add(s.ahead) },
	}
	return s
}

func newSolo(c *chain) *solo {
	s := newPenniless(c)
	c.giveEther(s.payer, grt(1))
	c.setGRT(s.payer, grt(1000))
	return s
}

// newPrepared returns a manager whose next transaction is the deposit.
func newPrepared(c *chain) *solo {
	s := newSolo(c)
	s.options.Signers = nil
	c.call(s.payer, c.token, "approve(address,uint256)", c.escrow, grt(1000).Big())
	return s
}

// configureOn gives the binary the options of newSolo. The network is its Kafka and
// its network subgraph, and knows nothing of this payer.
func (s *solo) configureOn(network *devnet.Network) {
	settings := network.Config()
	settings["receipts"] = gatewaytest.Settings{"chain_id": devnet.ChainID, "payer": s.payer.address, "signer": s.signer.hex, "verifier": s.collector}
	settings["subgraph_service"] = s.admin.address
	s.configure(settings, s.payer, gatewaytest.Settings{
		"debts": map[string]int{large.String(): 30, small.String(): 5}, "grt_allowance": 1000, "daily_limit_grt": 1000,
	})
}

func (s *solo) wantEscrow(wantLarge, wantSmall float64) {
	s.t.Helper()
	equal(s.t, "the large account", s.escrowOf(s.payer, large), grt(wantLarge))
	equal(s.t, "the small account", s.escrowOf(s.payer, small), grt(wantSmall))
}

// wantFundedOnce lets a healthy manager finish, and counts what the payer has sent in all.
func (s *solo) wantFundedOnce(transactions uint64) *escrow.Plan {
	s.t.Helper()
	plan := s.run(nil, "")
	s.mine() // whatever is left in the pool
	s.wantEscrow(64, 16)
	equal(s.t, "the count of transactions", s.transactionsOf(s.payer), transactions)
	return plan
}

// subtest runs a scenario on a shared chain.
func (c *chain) subtest(name string, scenario func(t *testing.T, c *chain)) {
	c.t.Run(name, func(t *testing.T) {
		own := *c
		own.t = t
		scenario(t, &own)
	})
}
