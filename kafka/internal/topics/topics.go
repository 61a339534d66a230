// Package topics holds what we assume of each topic's settings, and checks it.
package topics

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/kafka/internal/cluster"
)

// Role is what a topic is used for.
type Role int

// The roles. The zero value assumes only that acknowledged records stay.
const (
	Queries Role = iota + 1
	Attestations
	Blocklist
	RAVs
	ClientFees
	IndexerFees
	IndexerQoS
	Disagreements
)

// MaxRollupBytes bounds the rows of an hourly record, under a broker's default limit.
// A disagreement is no larger.
const MaxRollupBytes = 900_000

// Compaction is the setting that makes a topic keep only each key's last record.
const Compaction = "cleanup.policy"

const (
	hour    = int64(time.Hour / time.Millisecond)
	day     = 24 * hour
	forever = math.MaxInt64
)

// Problem is a setting that loses records, if it is a Fault, or may.
type Problem struct {
	Topic, Setting string
	Fault          bool
	text           string
}

func (p Problem) String() string { return p.Topic + " " + p.text }

// config is a topic's settings, with the broker's defaults filled in.
type config map[string]string

// limit reads a number, of which a negative one or none at all means no limit.
func (c config) limit(name string) int64 {
	if n, err := strconv.ParseInt(c[name], 10, 64); err == nil && n >= 0 {
		return n
	}
	return forever
}

// retention is limit, for the settings that apply only to a topic that deletes.
func (c config) retention(name string) int64 {
	if policy, known := c[Compaction]; known && !strings.Contains(policy, "delete") {
		return forever
	}
	return c.limit(name)
}

func (c config) compacted() bool { return strings.Contains(c[Compaction], "compact") }

func describe(ctx context.Context, client *kgo.Client, topic string) (config, error) {
	described, err := kadm.NewClient(client).DescribeTopicConfigs(ctx, topic)
	if err != nil {
		return nil, err
	}
	resource, err := described.On(topic, nil)
	if err = cmp.Or(err, resource.Err); err != nil {
		return nil, err
	}
	c := config{}
	for _, setting := range resource.Configs {
		c[setting.Key] = setting.MaybeValue()
	}
	return c, nil
}

// MayBeCompacted reports false only if the broker says that the topic is not.
func MayBeCompacted(ctx context.Context, client *kgo.Client, topic string) bool {
	ctx, cancel := context.WithTimeout(ctx, cluster.RequestTimeout)
	defer cancel()
	c, err := describe(ctx, client, topic)
	return err != nil || c.compacted()
}

// Check returns a topic's problems, and none if it is missing. The indexer fees
// are judged beside the topic named queries. An error means that the cluster
// could not be asked; a refusal to answer is a Problem.
func Check(ctx context.Context, client *kgo.Client, topic string, role Role, queries string) ([]Problem, error) {
	ctx, cancel := context.WithTimeout(ctx, cluster.RequestTimeout)
	defer cancel()
	c, err := describe(ctx, client, topic)
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		return nil, nil
	}
	if err != nil {
		_, unreachable := cluster.DescribeTopic(ctx, client, topic, false)
		if _, answered := errors.AsType[*kerr.Error](unreachable); unreachable != nil && !answered {
			return nil, unreachable
		}
		return []Problem{{Topic: topic, text: fmt.Sprintf("has settings that cannot be checked (%v): allow this user DescribeConfigs on it", err)}}, nil
	}
	var input config
	if role == IndexerFees {
		input, _ = describe(ctx, client, queries) // its own check reports a failure
	}
	return judge(topic, role, c, input), nil
}

func judge(topic string, role Role, c, queries config) (problems []Problem) {
	const fault, risk = true, false
	add := func(isFault bool, setting, effect, remedy string) {
		problems = append(problems, Problem{topic, setting, isFault, fmt.Sprintf("has %s=%s, so %s: set it to %s", setting, c[setting], effect, remedy)})
	}
	hourly := role == ClientFees || role == IndexerFees || role == IndexerQoS
	fees := role == Queries || role == ClientFees || role == IndexerFees

	switch {
	case !c.compacted():
	case hourly:
		add(fees, Compaction, "a late query's record erases the rest of its hour", "delete")
	case role == Queries, role == Attestations:
		add(fees, Compaction, "the broker refuses its records, which have no key", "delete")
	}

	switch kept := c.retention("retention.ms"); {
	case kept == forever:
	case role == Queries && kept < 2*hour:
		add(fault, "retention.ms", "queries can expire before their hour is rolled up", "a day (86400000) or more")
	case (role == Queries || role == RAVs) && kept < day:
		add(risk, "retention.ms", "records are lost if their reader is down for that long", "a day (86400000) or more")
	case role == IndexerFees && queries != nil && kept < min(queries.retention("retention.ms"), 28*day):
		add(fault, "retention.ms", "hours expire before their queries do, which are then left out or rolled up twice", "-1")
	case role == IndexerFees:
		add(risk, "retention.ms", "an escrow manager that starts without its saved state misses older debts", "-1")
	case role == ClientFees && kept < 35*day:
		add(risk, "retention.ms", "a month's first hours expire before it is billed", "-1, or more than your billing period")
	case role == Blocklist:
		add(risk, Compaction, "entries expire, and a restarted gateway no longer blocks them", "compact")
	}

	if c.retention("retention.bytes") != forever && (fees || role == RAVs || role == Blocklist) {
		add(risk, "retention.bytes", "records expire the sooner the more there are", "-1")
	}
	switch size := c.limit("max.message.bytes"); {
	case hourly && size < MaxRollupBytes:
		add(risk, "max.message.bytes", "a busy hour cannot be written, and stops the rollups", "1048588 or more")
	case role == Disagreements && size < MaxRollupBytes:
		add(risk, "max.message.bytes", "evidence with long answers is dropped", "1048588 or more")
	case role == Queries && size < 128<<10:
		add(risk, "max.message.bytes", "a query with long errors is dropped with its fees", "1048588 or more")
	}
	if role == Queries && c["message.timestamp.type"] == "LogAppendTime" {
		add(risk, "message.timestamp.type", "a query counts in the hour of its delivery, not its own", "CreateTime")
	}
	if c["unclean.leader.election.enable"] == "true" {
		add(risk, "unclean.leader.election.enable", "a broker's failure can erase acknowledged records", "false")
	}
	return problems
}
