package app

import (
	"context"
	"fmt"
	"sync"

	"graphgateway/internal/accounts"
	"graphgateway/internal/check"
)

func (g *Gateway) storeOptions() accounts.Options {
	return accounts.Options{URL: g.cfg.Store.URL.Reveal(), DataDir: g.cfg.DataDir, Plan: g.plan(), Defaults: keyLimits(g.cfg.KeyDefaults)}
}

// openStore needs the keys and discovery, which it fills at once.
func (g *Gateway) openStore() (err error) {
	if g.cfg.Store == nil {
		return nil
	}
	options := g.storeOptions()
	options.SetKeys, options.SetBlockRule = g.keys.SetStored, g.discovery.SetBlockRule
	options.Logger, options.Metrics = g.env.Logs.For("store"), g.registry
	if g.store, err = accounts.Open(options); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return nil
}

func (g *Gateway) closeStore() error {
	if g.store == nil {
		return nil
	}
	return g.store.Close()
}

// Store returns the managed keys, block rules and usage, or nil if the config has no store.
func (g *Gateway) Store() *accounts.Store { return g.store }

// storeChecks also returns the count of the store's usable keys, for the keys' own
// check. The store is asked once, by whichever runs first.
func (g *Gateway) storeChecks(ctx context.Context) (steps []check.Step, usable func() int) {
	if g.cfg.Store == nil {
		return nil, func() int { return 0 }
	}
	var keys int
	try := sync.OnceValues(func() (summary string, err error) {
		ctx, cancel := context.WithTimeout(ctx, check.StepLimit)
		defer cancel()
		summary, keys, err = accounts.Check(ctx, g.storeOptions())
		return summary, err
	})
	step := check.Step{
		Name: "store", Remedy: "check the URL, and that the database exists and its user may create tables; docs/store.md has the rest",
		Try: func(context.Context) (string, error) { return try() },
	}
	return []check.Step{step}, func() int {
		_, _ = try() // the step reports it
		return keys
	}
}
