package kafka

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/cluster"
)

// sums is what the three hourly topics must add up to, by topic, hour and row.
type sums map[string]graph.Wei

func (s sums) add(value graph.Wei, key ...any) {
	s[fmt.Sprintln(key...)] = s[fmt.Sprintln(key...)].Add(value)
}

func (s sums) addQuery(query *Query) {
	hour := query.Time.Unix() / 3600
	s.add(graph.NewWei(1), "queries", hour, query.APIKey)
	for _, attempt := range query.Attempts {
		s.add(attempt.Fee, "client", hour, query.APIKey)
		s.add(attempt.Fee, "indexer", hour, attempt.Indexer)
		s.add(graph.NewWei(1), "attempts", hour, attempt.Indexer)
	}
}

func (s sums) only(prefix string) sums {
	part := maps.Clone(s)
	maps.DeleteFunc(part, func(key string, _ graph.Wei) bool { return !strings.HasPrefix(key, prefix) })
	return part
}

// rollupRig is one environment's topics, and what has been put into them.
type rollupRig struct {
	t       *testing.T
	client  *kgo.Client
	options RollupOptions
	want    sums // of all queries
	base    time.Time
}

func newRollupRig(t *testing.T, broker kafkatest.Broker, environment string) *rollupRig {
	settings := settingsFor(t, broker.Addr(), "session.timeout.ms", "1000")
	return &rollupRig{
		t:      t,
		client: kafkatest.Client(t, broker),
		// Hours up to base+12h are closed and base+24h is open, whenever the test runs.
		options: RollupOptions{Settings: settings, Environment: environment, Interval: 10 * time.Millisecond, CloseDelay: 6 * time.Hour},
		want:    sums{},
		base:    time.Now().Truncate(time.Hour).Add(-24 * time.Hour),
	}
}

func (r *rollupRig) hour(n int) time.Time { return r.base.Add(time.Duration(n) * time.Hour) }

func (r *rollupRig) record(query *Query, partition int32) *kgo.Record {
	return &kgo.Record{Topic: r.topic(TopicQueries), Partition: partition, Timestamp: query.Time, Value: appendQuery(nil, query, "test", testSigner)}
}

func (r *rollupRig) produce(records ...*kgo.Record) {
	r.t.Helper()
	check(r.t, r.client.ProduceSync(kafkatest.Context(r.t), records...).FirstErr())
}

// send produces a query that must be counted.
func (r *rollupRig) send(query *Query, partition int32) {
	r.t.Helper()
	r.want.addQuery(query)
	r.produce(r.record(query, partition))
}

func (r *rollupRig) start() (stop func()) {
	options := r.options
	return background(r.t, func(ctx context.Context) error { return RunRollups(ctx, options) })
}

func readMessages[M any, P interface {
	*M
	proto.Message
}](r *rollupRig, name string) (messages []P) {
	for _, record := range readAll(r.t, r.options.Settings, r.topic(name)) {
		message := P(new(M))
		check(r.t, proto.Unmarshal(record.Value, message))
		messages = append(messages, message)
	}
	return messages
}

func (r *rollupRig) written() sums {
	const hourMS = 3_600_000
	got := sums{}
	for _, message := range readMessages[gatewaypb.ClientFeesHourly](r, TopicClientFees) {
		for _, row := range message.Aggregations {
			got.add(graph.NewWei(uint64(row.QueryCount)), "queries", message.Timestamp/hourMS, row.ApiKey)
			got.add(must(graph.ParseWei(row.FeeWei)), "client", message.Timestamp/hourMS, row.ApiKey)
		}
	}
	for _, message := range readMessages[gatewaypb.IndexerFeesHourly](r, TopicIndexerFees) {
		for _, row := range message.Aggregations {
			got.add(must(graph.ParseWei(row.FeeWei)), "indexer", message.Timestamp/hourMS, graph.IndexerID(row.Receiver))
		}
	}
	for _, message := range readMessages[gatewaypb.IndexerQosHourly](r, TopicIndexerQoS) {
		for _, row := range message.Aggregations {
			got.add(graph.NewWei(uint64(row.SuccessCount+row.FailureCount)), "attempts", message.Timestamp/hourMS, graph.IndexerID(row.IndexerAddress))
		}
	}
	return got
}

// await waits until the rollups equal want. They only grow, so a sum that is too large fails at once.
func (r *rollupRig) await(want sums) {
	r.t.Helper()
	eventually(r.t, "the rollups are complete", func() bool {
		got := r.written()
		for key, value := range got {
			if value.Cmp(want[key]) > 0 {
				r.t.Fatalf("%s is %s, want %s", key, value, want[key])
			}
		}
		return maps.Equal(got, want)
	})
}

// wantFees checks that FollowFees finds every fee once, wherever the rollups stand.
func (r *rollupRig) wantFees(want sums) {
	r.t.Helper()
	ctx, cancel := context.WithCancel(kafkatest.Context(r.t))
	defer cancel()
	got := sums{}
	check(r.t, FollowFees(ctx, FeesOptions{
		Settings: r.options.Settings, Environment: r.options.Environment, OnCaughtUp: cancel,
		OnFee: func(fee Fee) { got.add(fee.Value, "indexer", fee.Time.Unix()/3600, fee.Indexer) },
	}))
	if want := want.only("indexer"); !maps.Equal(got, want) {
		r.t.Fatalf("FollowFees gave\n%v\nwant\n%v", got, want)
	}
}

// awaitTrailers checks what titorelli and the Rust escrow manager need to start:
// a record, not a marker, at each partition's last offset, naming the newest hour.
func (r *rollupRig) awaitTrailers() {
	for _, name := range []string{TopicIndexerFees, TopicClientFees} {
		topic := r.topic(name)
		input := must(cluster.NewReader(r.options.Settings.conn, topic, cluster.OrDiscard(nil)))
		defer input.Close()
		eventually(r.t, topic+" ends in trailers", func() bool {
			ends := must(input.Written(r.t.Context()))
			var newest int64
			last := map[int32]int64{}
			for _, record := range readAll(r.t, r.options.Settings, topic) {
				_, _, tag := protowire.ConsumeTag(record.Value) // of the timestamp, which comes first
				hour, _ := protowire.ConsumeVarint(record.Value[tag:])
				newest = max(newest, int64(hour))
				if record.Offset == ends[record.Partition]-1 {
					last[record.Partition] = int64(hour)
				}
			}
			for partition := range ends {
				if last[partition] != newest {
					return false
				}
			}
			return true
		})
	}
}

func (r *rollupRig) topic(name string) string { return Topic(name, r.options.Environment) }

func hourKey(hour int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(hour)) }
