package app

import (
	"context"
	"errors"
	"strings"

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
		reach := check.Step{Name: "kafka", Remedy: "check bootstrap.servers, security.protocol and the login", Try: settings.Ping}
		return append([]check.Step{reach}, g.topicChecks()...)
	case g.cfg.Network != nil:
		report.Warn("kafka", "no broker is configured, so nothing is exported and `gateway escrow` cannot know what is owed")
	}
	return nil
}

func (g *Gateway) topicChecks() (steps []check.Step) {
	for _, name := range []string{
		kafka.TopicQueries, kafka.TopicAttestations, kafka.TopicDisagreements, kafka.TopicBlocklist, kafka.TopicRAVs,
		kafka.TopicClientFees, kafka.TopicIndexerFees, kafka.TopicIndexerQoS,
	} {
		steps = append(steps, check.Step{
			Name:   "topic " + kafka.Topic(name, g.cfg.KafkaTopicEnvironment),
			Remedy: "change the setting with kafka-configs.sh --alter; docs/kafka.md says what each topic needs",
			Try: func(ctx context.Context) (string, error) {
				switch faults, risks, err := g.kafka.CheckTopic(ctx, name, g.cfg.KafkaTopicEnvironment); {
				case err != nil:
					return "", check.Warning("not checked: " + err.Error())
				case len(faults) > 0:
					return "", errors.New(strings.Join(append(faults, risks...), ". "))
				case len(risks) > 0:
					return "", check.Warning(strings.Join(risks, ". "))
				}
				return "no setting endangers its records", nil
			},
		})
	}
	return steps
}
