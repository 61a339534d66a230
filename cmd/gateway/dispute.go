package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/internal/crosscheck/dispute"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/lib/httpurl"
)

type disputeCommand struct {
	Config    string         `arg:"" help:"Path of the config file, or of one evidence file, whose name ends in .pb."`
	ID        string         `arg:"" optional:"" help:"The record to examine. The default is to list them all."`
	RPC       string         `placeholder:"URL|env:NAME" help:"Also try the record with the contract's views, on this node of the attestations' chain."`
	Fisherman *graph.Address `placeholder:"ADDRESS" help:"Who would send the calls. It decides the disputes' ids, and whether they exist already."`
	Out       string         `placeholder:"DIR" help:"Write the exact request, the responses and the attestations to this folder."`
}

func (c *disputeCommand) Run(ctx context.Context) error { return c.run(ctx, os.Stdout) }

func (c *disputeCommand) run(ctx context.Context, out io.Writer) error {
	if strings.EqualFold(filepath.Ext(c.Config), ".pb") {
		if c.ID != "" {
			return errors.New("an evidence file holds one record, so it takes no id")
		}
		return c.examine(ctx, out, c.Config, dispute.Contracts{})
	}
	cfg, logs, err := configFile{c.Config}.load(os.Stderr)
	if err != nil {
		return err
	}
	defer logs.Close()
	if c.ID == "" {
		if c.RPC != "" || c.Fisherman != nil || c.Out != "" {
			return errors.New("--rpc, --fisherman and --out need a record's id; without them, the records are listed")
		}
		return dispute.List(out, cfg.DataDir)
	}
	var id evidence.ID
	if err := id.UnmarshalText([]byte(c.ID)); err != nil {
		return err
	}
	path := evidence.Path(cfg.DataDir, id)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no record %s in %s; each replica keeps its own, and old ones make room for new", id, evidence.Dir(cfg.DataDir))
	}
	return c.examine(ctx, out, path, configuredContracts(cfg))
}

func (c *disputeCommand) examine(ctx context.Context, out io.Writer, path string, contracts dispute.Contracts) error {
	node, err := c.node()
	if err != nil {
		return fmt.Errorf("--rpc: %w", err)
	}
	record, err := evidence.Read(path)
	if err != nil {
		return err
	}
	if c.Out != "" {
		if err := dispute.Extract(out, record, c.Out); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
	}
	report := &check.Report{Out: out}
	options := dispute.Options{Report: report, Out: out, Now: time.Now(), RPC: node, Fisherman: c.Fisherman, Configured: contracts}
	if err := dispute.Examine(ctx, record, options); err != nil {
		return err
	}
	return report.Err()
}

// node returns nil without --rpc. Its errors never quote the URL, which may hold a key.
func (c *disputeCommand) node() (*url.URL, error) {
	address := c.RPC
	if address == "" {
		return nil, nil
	}
	if name, indirect := strings.CutPrefix(address, "env:"); indirect {
		if address = strings.TrimSpace(os.Getenv(name)); address == "" {
			return nil, errors.New("the environment variable is not set or is empty")
		}
	}
	return httpurl.Parse(address)
}

func configuredContracts(cfg *config.Config) (contracts dispute.Contracts) {
	if n := cfg.Network; n != nil {
		contracts.ChainID, contracts.DisputeManager = n.Attestations.ChainID, n.Attestations.DisputeManager
		if cfg.Escrow != nil && n.Receipts.ChainID == contracts.ChainID {
			contracts.Token = cfg.Escrow.GRTContract
		}
	}
	return contracts
}
