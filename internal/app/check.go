package app

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/internal/indexer"
	"graphgateway/internal/publish"
)

// Check tries everything that the config names, without starting a gateway.
func Check(ctx context.Context, cfg *config.Config, env Environment, report *check.Report) {
	g := &Gateway{cfg: cfg, env: env, client: indexer.NewClient(clientOptions(cfg, env))}
	defer g.client.Close()
	steps := []check.Step{{
		Name: "data_dir", Remedy: "name a directory that this user can write; without one, an outage can lose Kafka records",
		Try: func(context.Context) (string, error) { return checkWritable(cfg.DataDir) },
	}}
	storeSteps, storedKeys := g.storeChecks(ctx)
	report.Run(ctx, slices.Concat(steps, certificateChecks(cfg), g.networkChecks(), g.ownChecks(), g.kafkaChecks(report),
		storeSteps, g.keyChecks(storedKeys), g.paymentChecks(report)))
}

// checkWritable tries the directory or, if it does not exist yet, the nearest one above.
func checkWritable(dir string) (string, error) {
	for existing := dir; ; existing = filepath.Dir(existing) {
		probe, err := os.MkdirTemp(existing, ".check-")
		if err == nil {
			return dir + " can be written", os.Remove(probe)
		}
		if !errors.Is(err, os.ErrNotExist) || existing == filepath.Dir(existing) {
			return "", err
		}
	}
}

func (g *Gateway) networkChecks() (steps []check.Step) {
	network := g.cfg.Network
	if network == nil {
		return nil
	}
	for i, trusted := range network.TrustedIndexers {
		steps = append(steps, check.Step{
			Name:   fmt.Sprintf("trusted_indexers[%d]", i),
			Remedy: "url must be the whole endpoint of the network subgraph, auth the indexer's free-query token, and its copy synced",
			Try: func(ctx context.Context) (string, error) {
				return discovery.CheckTrusted(ctx, g.client.Trusted(), trustedIndexer(trusted), network.MaxLag)
			},
		})
	}
	return append(steps, check.Step{
		Name: "exchange_rate_provider", Remedy: "give the URL of an Arbitrum One RPC node, or a fixed number of GRT per USD",
		Try: func(ctx context.Context) (string, error) { return discovery.CheckExchangeRate(ctx, rateOptions(g.cfg)) },
	})
}

func (g *Gateway) ownChecks() (steps []check.Step) {
	for _, own := range ownIndexers(g.cfg) {
		steps = append(steps, check.Step{
			Name: "own indexer " + own.Name, Remedy: check.OwnRemedy,
			Try: func(ctx context.Context) (string, error) { return check.Own(ctx, g.client, own) },
		})
	}
	for _, publisher := range g.cfg.Publishers {
		steps = append(steps, check.Step{
			Name: "publisher " + publisher.Name, Remedy: check.PublisherRemedy,
			Try: func(ctx context.Context) (string, error) {
				return check.Publisher(ctx, g.client, publish.Source(publisher))
			},
		})
	}
	return steps
}

func (g *Gateway) keyChecks(stored func() int) []check.Step {
	options, err := g.keyOptions(g.cfg)
	steps := []check.Step{{
		Name: "api_keys", Remedy: "list a key that is ACTIVE, or check the source's url and auth, or its topic",
		Try: func(ctx context.Context) (string, error) {
			if err != nil {
				return "", err
			}
			return g.checkKeys(ctx, options, stored)
		},
	}}
	if !g.cfg.RedisURL.IsZero() {
		steps = append(steps, check.Step{
			Name: "redis", Remedy: "check redis.url; until it answers, each replica applies the limits by itself",
			Try: func(ctx context.Context) (string, error) { return auth.CheckRedis(ctx, options) },
		})
	}
	return steps
}

func (g *Gateway) checkKeys(ctx context.Context, options auth.Options, stored func() int) (string, error) {
	summary, usable, err := auth.CheckKeys(ctx, options)
	switch {
	case err != nil || usable > 0:
		return summary, err
	case stored() > 0:
		return fmt.Sprintf("%s, in the store: %d", summary, stored()), nil
	case g.cfg.Store != nil:
		return "", check.Warning("no key is usable yet; make one with `gateway keys` once the gateway runs; " + summary)
	case g.cfg.X402 != nil:
		return "", check.Warning("no key is usable, so only queries paid by x402 are served; " + summary)
	default:
		return "", errors.New("no key is usable, so every query would be refused; " + summary)
	}
}

// CheckQueries runs a gateway without ports or keys for as long as it takes to
// query each indexer of id. Its receipts are exported like any others.
func CheckQueries(ctx context.Context, cfg config.Config, env Environment, report *check.Report, id string) error {
	// A spool of its own, and no saved state, so that it can run beside a gateway.
	env.SpoolDir = filepath.Join(cfg.DataDir, "check-spool")
	cfg.DataDir, cfg.APIKeys, cfg.RedisURL, cfg.X402 = "", config.APIKeys{}, config.Secret{}, nil
	cfg.TLS, cfg.Store = nil, nil
	g, err := New(&cfg, env)
	if err != nil {
		return err
	}
	running, stop := context.WithCancel(ctx)
	stopped := make(chan error, 1)
	go func() { stopped <- g.Run(running, Ports{}) }()
	starting, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	if g.AwaitReady(starting) == nil {
		report.Queries(ctx, g.dispatcher, id)
	} else {
		report.Fail(id, g.notReady(), "mend the failures above")
	}
	stop()
	return <-stopped
}
