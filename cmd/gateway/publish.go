package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"graphgateway/discovery"
	"graphgateway/internal/announce"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/publish"
)

type publishCommand struct {
	Dir       string        `arg:"" help:"Folder for the advertisements. Any web server can host it."`
	URL       string        `required:"" help:"Where gateways reach the node: the base of subgraphs/id/Qm…"`
	StatusURL string        `default:"http://127.0.0.1:8030/graphql" help:"The graph-node's status API."`
	Key       string        `required:"" placeholder:"env:NAME|file:PATH" help:"Where to find the private key that signs. It needs no funds."`
	Listen    string        `placeholder:"HOST:PORT" help:"Also serve the folder here."`
	Announce  []string      `placeholder:"URL" sep:"none" help:"A gateway's public port, to tell of each change. Repeat it for more."`
	Interval  time.Duration `default:"15s" help:"Time between reads of the status API."`
	Once      bool          `help:"Publish once, and exit."`

	status   *url.URL
	gateways []*url.URL
}

func (c *publishCommand) parse() (err error) {
	if c.Interval < time.Second {
		return errors.New("--interval must be at least 1s")
	}
	if c.status, err = parseHTTP(c.StatusURL, "--status-url"); err != nil {
		return err
	}
	for _, text := range c.Announce {
		gateway, err := parseHTTP(text, "--announce")
		if err != nil {
			return err
		}
		c.gateways = append(c.gateways, gateway)
	}
	return nil
}

func (c *publishCommand) Run(ctx context.Context) error {
	if err := c.parse(); err != nil {
		return err
	}
	key, err := readSigningKey(c.Key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	logs := logging.New(os.Stdout, os.Getenv("RUST_LOG"), false)
	defer logs.Close()
	log := logs.For("publish")
	chain, err := publish.OpenChain(c.Dir, key, c.URL, log)
	if err != nil {
		return err
	}
	log.Info("signing", "address", key.Address())
	if c.Once {
		return c.update(ctx, chain, log)
	}
	if c.Listen != "" {
		listener, err := net.Listen("tcp", c.Listen)
		if err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		server := &http.Server{Handler: chain, ReadTimeout: announceTimeout, WriteTimeout: time.Minute}
		defer server.Close()
		go func() { _ = server.Serve(listener) }() // it ends only when it is closed
		log.Info("listening", "address", listener.Addr().String())
	}
	for {
		if err := c.update(ctx, chain, log); err != nil && ctx.Err() == nil {
			log.Error("nothing was published", "error", err)
		}
		if !clock.Sleep(ctx, c.Interval) {
			return nil
		}
	}
}

func (c *publishCommand) update(ctx context.Context, chain *publish.Chain, log *slog.Logger) error {
	holdings, err := discovery.OwnIndexer{StatusURL: c.status}.Holdings(ctx, http.DefaultClient)
	if err != nil {
		return fmt.Errorf("--status-url: %w", err)
	}
	if changed, err := chain.Update(holdings); !changed {
		return err
	}
	log.Info("published", "deployments", chain.Len())
	for _, gateway := range c.gateways {
		if err := announce.Put(ctx, &http.Client{Timeout: announceTimeout}, gateway.JoinPath(publish.AnnouncePath), chain.Head()); err != nil {
			log.Warn("a gateway will find the change only at its next poll", "gateway", gateway.Host, "error", err)
		}
	}
	return nil
}
