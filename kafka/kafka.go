// Package kafka writes and reads a gateway's Kafka topics: the export of
// queries, attestations, disagreements and RAVs, followers of live topics, and
// hourly rollups.
//
// Billing and escrow are computed from these records. So the Exporter keeps
// each on disk until a broker has acknowledged it, and sends it so that the
// broker drops repeats; and RunRollups and FollowFees count each query once.
// No Exporter method waits for a broker or a disk, except Close.
//
// docs/kafka.md describes the topics, and the limits of these guarantees.
package kafka

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/conn"
	"graphgateway/kafka/internal/rollups"
	"graphgateway/kafka/internal/topics"
	"graphgateway/kafka/internal/wire"
)

// Settings says how to reach a cluster. The zero value names no broker.
// Printing it shows no secret.
type Settings struct{ conn conn.Settings }

// ParseSettings reads librdkafka's settings, and the files that they name. A
// security setting that cannot be honoured is an error; any other that has no
// effect is a warning.
func ParseSettings(librdkafka map[string]string) (Settings, []string, error) {
	settings, warnings, err := conn.ParseSettings(librdkafka)
	return Settings{settings}, warnings, err
}

// Enabled reports whether a broker is configured.
func (s Settings) Enabled() bool { return s.conn.Enabled() }

// String lists the brokers.
func (s Settings) String() string { return s.conn.String() }

// Ping logs in to the cluster and describes it.
func (s Settings) Ping(ctx context.Context) (summary string, err error) { return s.conn.Ping(ctx) }

// CheckTopic judges the settings of a topic, given by one of the Topic… names. Faults
// lose records, and risks may; each names the topic, the setting and the remedy.
// A missing topic has neither. An error means that the cluster could not be asked.
func (s Settings) CheckTopic(ctx context.Context, name, environment string) (faults, risks []string, err error) {
	client, err := s.conn.NewClient()
	if err != nil {
		return nil, nil, err
	}
	defer client.Close()
	role := map[string]topics.Role{
		TopicQueries: topics.Queries, TopicClientFees: topics.ClientFees, TopicIndexerFees: topics.IndexerFees,
		TopicIndexerQoS: topics.IndexerQoS, TopicRAVs: topics.RAVs, TopicBlocklist: topics.Blocklist, TopicAttestations: topics.Attestations,
		TopicDisagreements: topics.Disagreements,
	}[name]
	problems, err := topics.Check(ctx, client, Topic(name, environment), role, Topic(TopicQueries, environment))
	for _, problem := range problems {
		if problem.Fault {
			faults = append(faults, problem.String())
		} else {
			risks = append(risks, problem.String())
		}
	}
	return faults, risks, err
}

// RollupOptions configures RunRollups.
type RollupOptions struct {
	Settings    Settings
	Environment string
	// CloseDelay is how long after its end an hour is written; two minutes by
	// default. Queries that arrive later go into further records for that hour.
	CloseDelay time.Duration
	// Interval is how often to write what is due; 30 seconds by default.
	Interval time.Duration
	// OpenHour writes the current hour too, a record every Interval. It is for
	// demonstrations: only FollowFees can add such rollups to the raw queries.
	OpenHour bool
	Logger   *slog.Logger
	Metrics  prometheus.Registerer // optional
}

// RunRollups writes the three hourly topics from TopicQueries until ctx ends,
// and then returns nil. It keeps nothing outside Kafka and may be killed at any
// point. Of several instances one works and the others stand by.
//
// It returns an error if CheckTopic finds a fault in one of its topics at the start,
// or if one of the two fee topics becomes compacted later.
func RunRollups(ctx context.Context, options RollupOptions) error {
	if err := checkEnvironment(options.Environment); err != nil {
		return err
	}
	topic := func(name string) string { return Topic(name, options.Environment) }
	return rollups.Run(ctx, rollups.Options{
		Settings: options.Settings.conn, Logger: cluster.OrDiscard(options.Logger), ID: topic("gateway_rollups"),
		Queries: topic(TopicQueries), ClientFees: topic(TopicClientFees), IndexerFees: topic(TopicIndexerFees), IndexerQoS: topic(TopicIndexerQoS),
		CloseDelay: cmp.Or(options.CloseDelay, 2*time.Minute), Interval: cmp.Or(options.Interval, 30*time.Second), OpenHour: options.OpenHour,
		Metrics: rollups.NewMetrics(options.Metrics),
	})
}

// FeesOptions configures FollowFees. The callbacks run on its goroutine.
type FeesOptions struct {
	Settings    Settings
	Environment string
	// QueriesTopic and RollupsTopic, if set, replace the full names of
	// TopicQueries and TopicIndexerFees.
	QueriesTopic, RollupsTopic string
	// Since leaves out the hours before its own.
	Since time.Time
	OnFee func(Fee)
	// OnCaughtUp, if set, is called once, after the fees that the topics held at the start.
	OnCaughtUp func()
	// OnCurrent, if set, is called like FollowOptions.OnCurrent: while every fee
	// that the brokers held a moment ago has been delivered.
	OnCurrent func()
	Logger    *slog.Logger
}

// FollowFees delivers every receipt's value once, in no particular order: first
// summed by hour as far as there are rollups, then from the queries that are in
// none, late ones included, until ctx ends. It works without rollups too, and
// waits out outages. After an error, what it delivered must be forgotten
// before it is called again.
//
// A fault that CheckTopic finds in either topic is an error at the start. One that
// appears later is logged, and silences OnCurrent until it is mended.
func FollowFees(ctx context.Context, options FeesOptions) error {
	return cluster.UnlessStopped(ctx, rollups.FollowFees(ctx, rollups.Options{
		Settings: options.Settings.conn, Logger: cluster.OrDiscard(options.Logger),
		Queries:     cmp.Or(options.QueriesTopic, Topic(TopicQueries, options.Environment)),
		IndexerFees: cmp.Or(options.RollupsTopic, Topic(TopicIndexerFees, options.Environment)),
		Interval:    10 * time.Second,
	}, options.Since, func(fee wire.Fee) { options.OnFee(Fee(fee)) },
		cluster.Progress{CaughtUp: options.OnCaughtUp, Current: options.OnCurrent}))
}
