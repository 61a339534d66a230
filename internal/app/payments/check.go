package payments

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/tap/escrow"
)

const checkTimeout = 2 * time.Minute

// Check asks the collector about each signer, and the escrow about the payer's
// accounts. It does nothing without an escrow section whose rpc_url can be read here.
func Check(ctx context.Context, cfg *config.Config, report *check.Report) {
	if cfg.Escrow == nil {
		return
	}
	options := chainOptions(cfg)
	var err error
	if options.RPC, err = cfg.Escrow.LoadRPCURL(); err != nil {
		return // the check of the RPC node says so
	}
	if options.Signers, err = cfg.Escrow.LoadSigners(); err != nil {
		report.Warn("escrow.signers", "an aggregator here would refuse the receipts of a key that it cannot read: "+err.Error())
	}
	options.Records, options.Network = noRecords{}, newNetworkSubgraph(cfg.Network)
	options.DryRun, options.FundIdle, options.AuthorizeSigners, options.ReclaimIdle = true, true, true, false
	plan, err := planOnce(ctx, options)
	if err != nil {
		report.Fail("escrow", err.Error(), "check escrow.rpc_url, receipts.verifier and the escrow section's contracts")
		return
	}
	for i, key := range options.Signers {
		checkSigner(report, plan, key.Address(), i == 0)
	}
	for _, warning := range plan.Warnings {
		if !strings.Contains(warning, "signer 0x") {
			report.Warn("escrow", warning)
		}
	}
	checkFunds(report, plan, options.Payer)
}

func planOnce(ctx context.Context, options escrow.Options) (*escrow.Plan, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	manager, err := escrow.New(options)
	if err != nil {
		return nil, err
	}
	plan, err := manager.Once(ctx)
	return plan, errors.Join(err, manager.Close())
}

// checkSigner fails only for the signer in use.
func checkSigner(report *check.Report, plan *escrow.Plan, signer graph.Address, inUse bool) {
	name := "signer " + signer.String()
	names := func(text string) bool { return strings.Contains(text, name) }
	var problem, remedy string
	if i := slices.IndexFunc(plan.Warnings, names); i >= 0 {
		problem, remedy = plan.Warnings[i], "rotate the signer, as docs/runbook.md describes"
	} else if slices.ContainsFunc(plan.Steps, names) {
		problem, remedy = "the collector has not authorized it, so indexers refuse its receipts", "run `gateway escrow`, with authorize_signers on"
	}
	switch {
	case problem == "":
		report.Pass(name, "the collector has authorized it for the payer")
	case inUse:
		report.Fail(name, problem, remedy)
	default:
		report.Warn(name, problem)
	}
}

func checkFunds(report *check.Report, plan *escrow.Plan, payer graph.Address) {
	// By default an indexer ignores an account with no more than this.
	least := graph.NewWei(1e17)
	var funded int
	var total graph.Wei
	for _, account := range plan.Accounts {
		if total = total.Add(account.Balance); account.Balance.Cmp(least) > 0 {
			funded++
		}
	}
	summary := fmt.Sprintf("%d of %d indexers' accounts are funded, with %.6g GRT; payer %s has %.6g GRT and %.6g ETH",
		funded, len(plan.Accounts), total.GRT(), payer, plan.GRT.GRT(), plan.Ether.GRT())
	switch {
	case funded == 0:
		report.Fail("escrow", summary, "send the payer GRT and ETH, and run `gateway escrow`")
	case plan.GRT.IsZero() || plan.Ether.IsZero():
		report.Warn("escrow", summary+", so nothing can be topped up")
	default:
		report.Pass("escrow", summary)
	}
}

// noRecords spares the check a read of Kafka, since it needs no debts.
type noRecords struct{}

func (n noRecords) FollowFees(ctx context.Context, _ time.Time, _ func(escrow.Fee), caughtUp func()) error {
	return n.FollowRAVs(ctx, nil, caughtUp)
}

func (noRecords) FollowRAVs(ctx context.Context, _ func(escrow.RAV), caughtUp func()) error {
	caughtUp()
	<-ctx.Done()
	return nil
}
