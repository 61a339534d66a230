package payments

import (
	"cmp"
	"context"
	"errors"
	"io"
	"path/filepath"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/tap/escrow"
)

// EscrowOptions reads the manager's settings and secrets. A dry run, whether the
// caller or the file asks for it, does not read the payer's key.
func EscrowOptions(cfg *config.Config, logs *logging.Logs, dryRun bool) (escrow.Options, error) {
	settings := cfg.Escrow
	if settings == nil {
		return escrow.Options{}, errors.New("the config has no escrow section; it needs at least rpc_url and secret_key")
	}
	broker, err := app.KafkaSettings(cfg, logs.For("kafka"))
	if err == nil && !broker.Enabled() {
		err = errors.New("the escrow manager reads its debts from Kafka, but kafka.bootstrap.servers names no broker")
	}
	receipts := cfg.Network.Receipts
	options := escrow.Options{
		ChainID: receipts.ChainID,
		Contracts: escrow.Contracts{
			Token: settings.GRTContract, Escrow: settings.PaymentsEscrow, Collector: receipts.Verifier, DataService: cfg.Network.SubgraphService,
		},
		Payer:            receipts.Payer,
		OtherSigners:     cmp.Or(cfg.Aggregator, config.DefaultAggregator()).ExtraSigners,
		AuthorizeSigners: settings.AuthorizeSigners,
		Records:          records{broker, cfg.KafkaTopicEnvironment, logs.For("kafka")},
		Network:          newNetworkSubgraph(cfg.Network),
		Since:            settings.AggregatedCutoff,
		MinimumDebts:     settings.Debts,
		FundIdle:         settings.FundIdle,
		ReclaimIdle:      settings.ReclaimIdle,
		Allowance:        settings.Allowance,
		DailyLimit:       settings.DailyLimit,
		Dir:              filepath.Join(cfg.DataDir, "escrow"),
		DryRun:           dryRun || settings.DryRun,
		Interval:         settings.UpdateInterval,
		Logger:           logs.For("escrow"),
	}
	var urlErr, signersErr, keyErr error
	options.RPC, urlErr = settings.LoadRPCURL()
	options.Signers, signersErr = settings.LoadSigners()
	if !options.DryRun {
		options.PayerKey, keyErr = settings.LoadPayerKey()
	}
	return options, errors.Join(err, urlErr, signersErr, keyErr)
}

// RunEscrow runs the escrow manager and serves its metrics until ctx ends.
func RunEscrow(ctx context.Context, cfg *config.Config, logs *logging.Logs) error {
	options, err := EscrowOptions(cfg, logs, false)
	if err != nil {
		return err
	}
	registry := app.NewRegistry(logs)
	options.Metrics = registry
	manager, err := escrow.New(options)
	if err != nil {
		return err
	}
	defer manager.Close()
	listener, err := listen("escrow.port_metrics", cfg.HostMetrics, cfg.Escrow.PortMetrics)
	if err != nil {
		return err
	}
	options.Logger.Info("escrow manager started", "payer", options.Payer, "dry_run", options.DryRun, "metrics", listener.Addr().String())
	return withMetrics(ctx, listener, registry, manager.Run)
}

// PrintEscrowPlan writes what the manager would do now. It may run beside one.
func PrintEscrowPlan(ctx context.Context, cfg *config.Config, logs *logging.Logs, out io.Writer) error {
	options, err := EscrowOptions(cfg, logs, true)
	if err != nil {
		return err
	}
	manager, err := escrow.New(options)
	if err != nil {
		return err
	}
	defer manager.Close()
	plan, err := manager.Once(ctx)
	if err != nil {
		return err
	}
	return plan.WriteTable(out)
}
