// Command gateway is a query gateway for The Graph, with its companion services
// and a local network to try it on. This package only reads the command line,
// handles signals and wires the other packages together.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"

	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/lib/redisconn"
)

type commands struct {
	Serve      serveCommand      `cmd:"" default:"withargs" help:"Serve queries. This is the default: gateway CONFIG."`
	Dev        devCommand        `cmd:"" help:"Run a local network and a gateway for it, on loopback."`
	Devnet     devnetCommand     `cmd:"" help:"Run the local network alone, on the ports that the repository's config.json names."`
	Check      checkCommand      `cmd:"" help:"Validate a config and try everything that it names."`
	Keys       keysCommand       `cmd:"" help:"Manage a running gateway's API keys."`
	Block      blockCommand      `cmd:"" help:"Keep a running gateway's queries from an indexer."`
	Usage      usageCommand      `cmd:"" help:"Report queries and fees."`
	Aggregator aggregatorCommand `cmd:"" help:"Turn indexers' receipts into RAVs."`
	Escrow     escrowCommand     `cmd:"" help:"Keep indexers' escrow accounts funded."`
	Rollups    rollupsCommand    `cmd:"" help:"Write the hourly rollup topics."`
	Tail       tailCommand       `cmd:"" help:"Print Kafka records as JSON lines."`
	Dispute    disputeCommand    `cmd:"" help:"List the evidence of wrong answers, or verify a record and print the calldata to dispute it. Sends nothing."`
	Announce   announceCommand   `cmd:"" help:"As an indexer, have a gateway probe you now."`
	Publish    publishCommand    `cmd:"" help:"Beside a graph-node, advertise what it holds to the gateways that follow you."`
	Version    versionCommand    `cmd:"" help:"Print the version and how it was built."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills at once
	os.Args = append(os.Args[:1:1], spelledOut(os.Args[1:])...)
	command := kong.Parse(&commands{},
		kong.Name("gateway"),
		kong.Description("A query gateway for The Graph. To try it, run: gateway dev\n\n"+
			"RUST_LOG filters the log, as in RUST_LOG=warn or RUST_LOG=info,discovery=debug."),
		kong.ShortUsageOnError(),
		kong.BindTo(ctx, (*context.Context)(nil)))
	if err := command.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "gateway:", err)
		os.Exit(1)
	}
}

// spelledOut turns the customary ways to ask for help and the version into ours.
func spelledOut(args []string) []string {
	switch {
	case len(args) == 0:
		return []string{"--help"}
	case args[0] == "help":
		return append(slices.Clone(args[1:]), "--help")
	case args[0] == "--version":
		return []string{"version"}
	}
	return args
}

// configFile is the argument of every command that reads the config.
type configFile struct {
	Config string `arg:"" help:"Path of the config file."`
}

// load reads the config and starts logging to out as it says. The caller closes the logs.
func (f configFile) load(out *os.File) (*config.Config, *logging.Logs, error) {
	cfg, warnings, err := config.Load(f.Config)
	if err != nil {
		for _, warning := range warnings {
			fmt.Fprintln(os.Stderr, "gateway: warning:", warning)
		}
		return nil, nil, err
	}
	logs := logging.New(out, os.Getenv("RUST_LOG"), cfg.LogJSON)
	redisconn.RouteLogs(logs.For("redis"))
	for _, warning := range warnings {
		logs.For("config").Warn(warning)
	}
	return cfg, logs, nil
}
