// Package escrow keeps a payer's escrow accounts ahead of what its receipts
// promise to indexers.
//
// Nothing is deposited twice. A plan reads the balances and the payer's nonce at
// one block, and its transaction takes that nonce, so the chain itself refuses a
// plan made from a stale picture. The signed transaction is in the journal before
// it is sent, and until its nonce is used nothing else is signed but the same call
// with a higher fee. What is pending counts against the daily limit until it is
// known to have failed.
//
// Debts are whole wei, and are what tap-agent counts: unpaid RAVs, and the receipts
// that are in none, however old. Where records are incomplete they err on the high side,
// since a deposit stays the payer's money but an empty account stops queries.
package escrow

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/tap"
)

// Options configures a Manager.
type Options struct {
	RPC       *url.URL // of the receipts' chain; it never appears in an error
	ChainID   uint64
	Contracts Contracts
	Payer     graph.Address
	PayerKey  *graph.SigningKey // not needed for DryRun

	// The receipts and RAVs of Signers and OtherSigners are debts. With
	// AuthorizeSigners, Signers are authorized on chain.
	Signers          []*graph.SigningKey
	OtherSigners     []graph.Address
	AuthorizeSigners bool

	Records Records
	Network Network
	// Inputs tell how old the records and the network's answers are. They may be left out.
	Inputs []Input
	// Since leaves out earlier fees.
	Since time.Time
	// MinimumDebts are the least that indexers are taken to be owed. A listed
	// indexer is funded even if that is zero.
	MinimumDebts map[graph.IndexerID]graph.Wei
	// FundIdle also funds the active indexers that were sent no receipt.
	FundIdle bool
	// ReclaimIdle thaws and withdraws accounts that this manager funded and that
	// have been idle for 28 days, and cancels the thaw of any account in use.
	ReclaimIdle bool

	// Allowance is approved whenever the escrow contract's would not cover a deposit.
	Allowance graph.Wei
	// DailyLimit is the most that is deposited in any 24 hours.
	DailyLimit graph.Wei

	// Dir holds the journal. One Manager can use it at a time, besides dry runs.
	Dir string
	// DryRun plans, but signs no transaction and writes nothing.
	DryRun bool
	// Interval is the time between cycles; a minute by default.
	Interval time.Duration
	// ConfirmTimeout is how long a transaction may take before it is replaced
	// with a higher fee; a minute by default.
	ConfirmTimeout time.Duration
	// Now is the clock of the daily limit and the fee window; time.Now by default.
	Now func() time.Time

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Contracts are the addresses that payments pass through.
type Contracts struct{ Token, Escrow, Collector, DataService graph.Address }

// Records tells what was promised. Each method delivers all that it holds, calls
// caughtUp, and goes on until ctx ends. After an error it is called anew.
type Records interface {
	// FollowFees delivers each receipt's value once, alone or in a sum.
	FollowFees(ctx context.Context, since time.Time, deliver func(Fee), caughtUp func()) error
	// FollowRAVs may repeat itself.
	FollowRAVs(ctx context.Context, deliver func(RAV), caughtUp func()) error
}

// Fee is an amount that a signer's receipts promise to an indexer.
type Fee struct {
	Signer  graph.Address
	Indexer graph.IndexerID
	Value   graph.Wei
	Time    time.Time
}

// RAV is the value that a collection's RAV had at a time.
type RAV struct {
	Address    graph.Address // the signer or the payer
	Collection tap.CollectionID
	Value      graph.Wei
	Time       time.Time
}

// Network tells who the indexers are.
type Network interface {
	// ActiveIndexers returns those with an active allocation.
	ActiveIndexers(ctx context.Context) ([]graph.IndexerID, error)
	// Allocations returns those of at most 500 ids that exist, closed ones too.
	Allocations(ctx context.Context, ids []graph.AllocationID) ([]Allocation, error)
}

// Allocation says whose an allocation is, and since when.
type Allocation struct {
	ID      graph.AllocationID
	Indexer graph.IndexerID
	Created time.Time
	Open    bool // it can still get receipts
}

func (o *Options) complete() error {
	switch {
	case o.RPC == nil || o.Records == nil || o.Network == nil || o.Dir == "":
		return errors.New("RPC, Records, Network and Dir are required")
	case !o.DryRun && (o.PayerKey == nil || o.PayerKey.Address() != o.Payer):
		return errors.New("the payer's key is required, except for a dry run")
	case o.Interval < 0 || o.ConfirmTimeout < 0:
		return errors.New("a duration is negative")
	}
	o.Interval, o.ConfirmTimeout = cmp.Or(o.Interval, time.Minute), cmp.Or(o.ConfirmTimeout, time.Minute)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
	return nil
}
