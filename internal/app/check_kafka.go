package app

import (
	"graphgateway/internal/check"
	"graphgateway/kafka"
)

func (g *Gateway) kafkaChecks(report *check.Report) []check.Step {
	settings, warnings, err := kafka.ParseSettings(g.cfg.Kafka)
	for _, warning := range warnings {
		report.Warn("kafka", warning)
	}
	switch g.kafka = settings; {
	case err != nil:
		report.Fail("kafka", err.Error(), "correct the setting; docs/kafka.md lists those that are understood")
	case settings.Enabled():
		return []check.Step{{Name: "kafka", Remedy: "check bootstrap.servers, security.protocol and the login", Try: settings.Ping}}
	case g.cfg.Network != nil:
		report.Warn("kafka", "no broker is configured, so nothing is exported and `gateway escrow` cannot know what is owed")
	}
	return nil
}
