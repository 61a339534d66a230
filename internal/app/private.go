package app

import (
	"graphgateway/internal/announce"
	"graphgateway/internal/console"
)

func (g *Gateway) consoleOptions() console.Options {
	options := console.Options{
		Dispatcher:  g.dispatcher,
		Book:        g.book,
		Snapshot:    g.discovery.Snapshot,
		Names:       g.subgraphNames,
		Metrics:     g.metricsHandler(),
		CrossChecks: g.auditor.Report,
		AuditShare:  g.cfg.CrossCheck.BudgetShare,
		NotReady:    g.notReady,
		PublicPort:  func() int { return int(g.publicPort.Load()) },
		PublicTLS:   g.certificate != nil,
		Name:        g.cfg.GraphEnvID,
		Dev:         g.env.DevPanel,
	}
	g.addAdmin(&options)
	if g.cfg.Cache != nil {
		options.Cache = g.answers.Totals
	}
	if g.kafka.Enabled() {
		options.Backlog = g.exporter.Backlog
	}
	return options
}

func (g *Gateway) announceOptions() announce.Options {
	options := announce.Options{Discovery: g.discovery, TrustedProxies: g.cfg.TrustedProxies, Metrics: g.registry}
	if network := g.cfg.Network; network != nil {
		options.Audience = announce.Audience{ChainID: network.Receipts.ChainID, Payer: network.Receipts.Payer}
	}
	return options
}
