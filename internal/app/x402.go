package app

import (
	"fmt"
	"net/http"
	"path/filepath"

	"graphgateway/internal/config"
	"graphgateway/internal/x402"
)

func x402Options(cfg *config.Config) x402.Options {
	options := x402.Options{
		Chain:                cfg.X402.Chain,
		Receiver:             cfg.X402.Receiver,
		Amount:               cfg.X402.Amount,
		FacilitatorURL:       cfg.X402.FacilitatorURL,
		FacilitatorHeaders:   map[string]string{},
		FacilitatorKeyID:     cfg.X402.FacilitatorKey.ID,
		FacilitatorKeySecret: cfg.X402.FacilitatorKey.Secret.Reveal(),
		RedisURL:             cfg.RedisURL.Reveal(),
		QueryTimeout:         cfg.Limits.QueryTimeout,
		// Strangers' payments and a stalled facilitator must leave room for API keys.
		MaxOpen: cfg.Limits.MaxInFlight / 2,
	}
	for name, value := range cfg.X402.FacilitatorHeaders {
		options.FacilitatorHeaders[name] = value.Reveal()
	}
	return options
}

func (g *Gateway) openTill() (err error) {
	if g.cfg.X402 == nil {
		return nil
	}
	options := x402Options(g.cfg)
	options.Logger, options.Metrics = g.env.Logs.For("x402"), g.registry
	if g.cfg.DataDir != "" {
		options.JournalDir = filepath.Join(g.cfg.DataDir, "x402")
	}
	if dial := g.env.Dial; dial != nil {
		options.Transport, options.RedisDial = &http.Transport{DialContext: dial}, dial
	}
	if g.till, err = x402.New(options); err != nil {
		return fmt.Errorf("x402: %w", err)
	}
	return nil
}
