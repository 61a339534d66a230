package payments

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"time"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/tap/escrow"
)

const (
	// longestSilence is several of the checks that a Kafka follower makes.
	longestSilence = 30 * time.Second
	// longestCycle allows for the deposits between a read of the network and the cycle's report.
	longestCycle = 5 * time.Minute
)

// EscrowOptions reads the manager's settings and secrets. A dry run, whether the
// caller or the file asks for it, does not read the payer's key.
func EscrowOptions(cfg *config.Config, logs *logging.Logs, dryRun bool) (escrow.Options, error) {
	settings := cfg.Escrow
	if settings == nil {
		return escrow.Options{}, errors.New("the config has no escrow section; it needs at least rpc_url, and secret_key unless it is a dry run")
	}
	broker, err := app.KafkaSettings(cfg, logs.For("kafka"))
	if err == nil && !broker.Enabled() {
		err = errors.New("the escrow manager reads its debts from Kafka, but kafka.bootstrap.servers names no broker")
	}
	options, network := chainOptions(cfg), newNetworkSubgraph(cfg.Network)
	promised := records{broker, cfg.KafkaTopicEnvironment, logs.For("kafka"), newHeartbeat(), newHeartbeat()}
	options.Records, options.Network, options.Logger = promised, network, logs.For("escrow")
	options.Inputs = []escrow.Input{
		promised.fees.input("fees", longestSilence), promised.ravs.input("ravs", longestSilence),
		network.current.input("network", cfg.Network.MaxLag+longestCycle),
	}
	options.DryRun = options.DryRun || dryRun
	var urlErr, signersErr, keyErr error
	options.RPC, urlErr = settings.LoadRPCURL()
	options.Signers, signersErr = settings.LoadSigners()
	options.OtherSigners, _ = cfg.Signers() // signersErr has its error
	if !options.DryRun {
		options.PayerKey, keyErr = settings.LoadPayerKey()
	}
	return options, errors.Join(err, urlErr, signersErr, keyErr)
}

// chainOptions are the settings that need no secret and no connection.
func chainOptions(cfg *config.Config) escrow.Options {
	settings, receipts := cfg.Escrow, cfg.Network.Receipts
	return escrow.Options{
		ChainID: receipts.ChainID,
		Contracts: escrow.Contracts{
			Token: settings.GRTContract, Escrow: settings.PaymentsEscrow, Collector: receipts.Verifier, DataService: cfg.Network.SubgraphService,
		},
		Payer:            receipts.Payer,
		AuthorizeSigners: settings.AuthorizeSigners,
		Since:            settings.AggregatedCutoff,
		MinimumDebts:     settings.Debts,
		FundIdle:         settings.FundIdle,
		ReclaimIdle:      settings.ReclaimIdle,
		Allowance:        settings.Allowance,
		DailyLimit:       settings.DailyLimit,
		Dir:              filepath.Join(cfg.DataDir, "escrow"),
		DryRun:           settings.DryRun,
		Interval:         settings.UpdateInterval,
	}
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
