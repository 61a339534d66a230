package kafka

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"graphgateway/internal/testkit/kafkatest"
)

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("want %q, got %v", part, err)
		}
	}
}

func testTopicSettings(t *testing.T, broker kafkatest.Broker) {
	settings := settingsFor(t, broker.Addr())
	_, embedded := broker.(*kafkatest.Embedded)
	for i, c := range []struct{ topic, setting, value, want string }{
		{TopicQueries, "cleanup.policy", "delete", ""},
		{TopicQueries, "cleanup.policy", "compact", "fault"},
		{TopicQueries, "retention.ms", "3600000", "fault"},
		{TopicQueries, "retention.ms", "21600000", "risk"},
		{TopicQueries, "retention.bytes", "1000000000", "risk"},
		{TopicQueries, "message.timestamp.type", "LogAppendTime", "risk"},
		{TopicQueries, "max.message.bytes", "8000", "risk"},
		{TopicQueries, "unclean.leader.election.enable", "true", "risk"},
		{TopicIndexerFees, "retention.ms", "-1", ""},
		{TopicIndexerFees, "cleanup.policy", "compact,delete", "fault"},
		{TopicIndexerFees, "retention.ms", "86400000", "fault"},
		{TopicIndexerFees, "retention.ms", "604800000", "risk"},
		{TopicIndexerFees, "retention.bytes", "1000000000", "risk"},
		{TopicIndexerFees, "message.timestamp.type", "LogAppendTime", ""},
		{TopicClientFees, "cleanup.policy", "compact", "fault"},
		{TopicClientFees, "retention.ms", "604800000", "risk"},
		{TopicClientFees, "max.message.bytes", "500000", "risk"},
		{TopicIndexerQoS, "cleanup.policy", "compact", "risk"},
		{TopicAttestations, "cleanup.policy", "compact", "risk"},
		{TopicDisagreements, "cleanup.policy", "compact", ""},
		{TopicDisagreements, "max.message.bytes", "500000", "risk"},
		{TopicBlocklist, "cleanup.policy", "compact", ""},
		{TopicBlocklist, "retention.ms", "604800000", "risk"},
		{TopicRAVs, "cleanup.policy", "compact", ""},
	} {
		if embedded && strings.HasPrefix(c.setting, "unclean") {
			continue // kfake does not know it
		}
		environment := fmt.Sprint("settings", i)
		topic := Topic(c.topic, environment)
		if c.topic == TopicIndexerFees {
			kafkatest.CreateTopic(t, broker, Topic(TopicQueries, environment), 1, nil)
		}
		kafkatest.CreateTopic(t, broker, topic, 1, map[string]*string{"retention.ms": new("-1"), c.setting: &c.value})
		kafkatest.Produce(t, broker, &kgo.Record{Topic: topic, Key: hourKey(0)}) // by when the broker knows the topic
		faults, risks, err := settings.CheckTopic(kafkatest.Context(t), c.topic, environment)
		check(t, err)
		got, text := strings.Repeat("fault", len(faults))+strings.Repeat("risk", len(risks)), strings.Join(append(faults, risks...), "\n")
		if got != c.want || got != "" && (!strings.HasPrefix(text, topic+" has ") || !strings.Contains(text, ": set it to ")) {
			t.Errorf("%+v: got %q: %s", c, got, text)
		}
	}
}

// testCompactedHours first shows the loss that the refusals prevent.
func testCompactedHours(t *testing.T, broker kafkatest.Broker) {
	r, ctx := newRollupRig(t, broker, "compacted"), kafkatest.Context(t)
	topic := r.topic(TopicIndexerFees)
	ended := make(chan error, 1)
	go func() { ended <- RunRollups(ctx, r.options) }()
	r.sendRange(0, 5, 0)
	r.await(r.want)
	r.sendRange(5, 6, 0) // late
	r.await(r.want)

	kafkatest.SetTopic(t, broker, topic, "segment.ms", "1000")
	kafkatest.SetTopic(t, broker, topic, "cleanup.policy", "compact")
	refusal := []string{topic, "cleanup.policy=compact", "set it to delete"}
	wantError(t, receive(t, ended), refusal...)
	compact(t, broker, topic, func() bool { return !maps.Equal(r.written(), r.want) })

	wantError(t, RunRollups(ctx, r.options), refusal...)
	wantError(t, FollowFees(ctx, FeesOptions{
		Settings: r.options.Settings, Environment: r.options.Environment, OnFee: func(fee Fee) { t.Errorf("got %+v", fee) },
	}), refusal...)
}

// testCompactedQueries wants the records that a compacted topic refuses to wait in the spool.
func testCompactedQueries(t *testing.T, broker kafkatest.Broker) {
	registry := prometheus.NewRegistry()
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), Environment: "keyless", SpoolDir: t.TempDir(), Metrics: registry}
	var mended atomic.Bool
	if _, embedded := broker.(*kafkatest.Embedded); embedded {
		own := kafkatest.NewEmbedded(t)
		broker, options.Settings = own, settingsFor(t, own.Addr())
		own.Cluster.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) { // as Kafka does
			own.Cluster.KeepControl()
			if mended.Load() {
				return nil, nil, false
			}
			response := request.ResponseKind().(*kmsg.ProduceResponse)
			response.Topics = []kmsg.ProduceResponseTopic{{Partitions: []kmsg.ProduceResponseTopicPartition{{ErrorCode: kerr.InvalidRecord.Code}}}}
			return response, nil, true
		})
	}
	topic := Topic(TopicQueries, options.Environment)
	kafkatest.CreateTopic(t, broker, topic, 1, map[string]*string{"cleanup.policy": new("compact")})
	exporter := startExporter(t, options)
	exportRange(exporter, 0, 3)
	eventually(t, "the export is refused", func() bool { return metric(registry, "gw_kafka_errors_total", "") >= 5 })
	kafkatest.SetTopic(t, broker, topic, "cleanup.policy", "delete")
	mended.Store(true)
	drain(t, exporter)
	wantQueries(t, options.Settings, topic, 3)
}

// testExpiredUnread removes queries that neither reader has seen.
func testExpiredUnread(t *testing.T, broker kafkatest.Broker) {
	r, ctx, registry := newRollupRig(t, broker, "expired"), kafkatest.Context(t), prometheus.NewRegistry()
	r.sendRange(0, 2, 0)
	stop := r.start()
	r.await(r.want)
	stop()

	// Large enough that the client cannot fetch them all ahead.
	err := FollowFees(ctx, FeesOptions{Settings: r.options.Settings, Environment: r.options.Environment, OnFee: func(Fee) {}, OnCaughtUp: func() {
		plain := kafkatest.Client(t, broker, kgo.ProducerBatchCompression(kgo.NoCompression()))
		for range 4 {
			check(t, plain.ProduceSync(ctx, &kgo.Record{Topic: r.topic(TopicQueries), Value: make([]byte, 900_000)}).FirstErr())
		}
		var before kadm.Offsets
		before.AddOffset(r.topic(TopicQueries), 0, 6, -1)
		check(t, must(kadm.NewClient(plain).DeleteRecords(ctx, before)).Error())
	}})
	wantError(t, err, "expired before they were read")

	r.options.Metrics = registry
	r.sendRange(2, 4, 0)
	r.start()
	r.await(r.want)
	if got := metric(registry, "gw_rollups_dropped_total", "expired"); got != 4 {
		t.Errorf("%v expired, want 4", got)
	}
}

func TestSettingsThatCannotBeReadAreARisk(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	broker.Cluster.ControlKey(int16(kmsg.DescribeConfigs), func(request kmsg.Request) (kmsg.Response, error, bool) {
		broker.Cluster.KeepControl()
		response := request.ResponseKind().(*kmsg.DescribeConfigsResponse)
		for _, asked := range request.(*kmsg.DescribeConfigsRequest).Resources {
			response.Resources = append(response.Resources, kmsg.DescribeConfigsResponseResource{
				ResourceType: asked.ResourceType, ResourceName: asked.ResourceName, ErrorCode: kerr.TopicAuthorizationFailed.Code,
			})
		}
		return response, nil, true
	})
	var log logBuffer
	r := newRollupRig(t, broker, "")
	r.options.Logger = log.logger()
	r.sendRange(0, 2, 0)
	r.start()
	r.await(r.want)
	r.wantFees(r.want)
	if !log.has("allow this user DescribeConfigs") {
		t.Error("no warning")
	}
	broker.Stop()
	if _, _, err := r.options.Settings.CheckTopic(kafkatest.Context(t), TopicQueries, ""); err == nil {
		t.Error("an outage is no error")
	}
}

func TestFollowFeesNoticesAChangedSetting(t *testing.T) {
	t.Parallel()
	var log logBuffer
	broker, current := kafkatest.NewEmbedded(t), make(chan bool, 100)
	kafkatest.CreateTopic(t, broker, TopicIndexerFees, 1, nil)
	options := FeesOptions{Settings: settingsFor(t, broker.Addr()), Logger: log.logger(), OnFee: func(Fee) {}}
	options.OnCurrent = func() { current <- log.has("loses fees") }
	background(t, func(ctx context.Context) error { return FollowFees(ctx, options) })
	receive(t, current)
	kafkatest.SetTopic(t, broker, TopicIndexerFees, "cleanup.policy", "compact")
	eventually(t, "the fault is logged", func() bool { return log.has("loses fees") })
	for quiet, calls := false, 0; !quiet; {
		select {
		case afterFault := <-current:
			if afterFault {
				if calls++; calls > 1 { // one may have been under way
					t.Fatal("OnCurrent is still called")
				}
			}
		case <-time.After(7 * time.Second):
			quiet = true
		}
	}
	kafkatest.SetTopic(t, broker, TopicIndexerFees, "cleanup.policy", "delete")
	receive(t, current)
}

func TestRollupMetrics(t *testing.T) {
	t.Parallel()
	broker, registry := kafkatest.NewEmbedded(t), prometheus.NewRegistry()
	r := newRollupRig(t, broker, "")
	r.options.Metrics = registry
	await := func(name, label string, good func(float64) bool) {
		t.Helper()
		eventually(t, name+" "+label+" moves", func() bool { return good(metric(registry, "gw_rollups_"+name, label)) })
	}
	is := func(want float64) func(float64) bool { return func(got float64) bool { return got == want } }
	r.sendRange(0, 2, 3)
	stop := r.start()
	await("last_hour_timestamp_seconds", "", is(float64(r.hour(3).Unix())))
	await("leader", "", is(1))

	r.produce(r.record(testQuery(0, r.hour(3)), 0), &kgo.Record{Topic: TopicQueries, Value: []byte("junk")})
	r.sendRange(2, 3, 0)
	await("late_total", "", is(1))
	await("dropped_total", "repeat", is(1))
	await("dropped_total", "malformed", is(1))

	kafkatest.SetTopic(t, broker, TopicQueries, "retention.bytes", "1000000000")
	await("topic_problems", "risk", is(1))
	broker.Stop()
	await("errors_total", "", func(got float64) bool { return got > 0 })
	await("behind_seconds", "", func(got float64) bool { return got > 0.5 })
	broker.Start()
	r.sendRange(3, 4, 4)
	r.await(r.want)
	await("behind_seconds", "", func(got float64) bool { return got > 0 && got < 0.5 })

	registry = prometheus.NewRegistry()
	r.options.Metrics = registry
	var log logBuffer
	r.options.Logger = log.logger()
	r.start()
	eventually(t, "a second instance has started", func() bool { return log.has("standing by") })
	await("behind_seconds", "", is(0))
	stop()
	await("leader", "", is(1))
}
