package app

import (
	"graphgateway/auth"
	"graphgateway/internal/crosscheck"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/graphql"
)

func (g *Gateway) auditOptions(parser *graphql.Parser) crosscheck.Options {
	log := g.env.Logs.For("cross_check")
	kept := evidence.Options{DataDir: g.cfg.DataDir, Exporter: g.exporter, Log: log, Metrics: g.registry}
	options := crosscheck.Options{
		Dispatcher: g.dispatcher,
		Book:       g.book,
		Snapshot:   g.discovery.Snapshot,
		Parser:     parser,
		Client:     g.client,
		Strained:   g.gate.Strained,
		Share:      g.cfg.CrossCheck.BudgetShare,
		Log:        log,
		Metrics:    g.registry,
	}
	if network := g.cfg.Network; network != nil {
		options.Budget = auth.Dollars(network.QueryFeesTargetUSD)
		kept.ChainID, kept.DisputeManager = network.Attestations.ChainID, network.Attestations.DisputeManager
	}
	options.Evidence = evidence.NewStore(kept)
	return options
}
