package kafka

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kversion"
	"google.golang.org/protobuf/proto"

	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/cluster"
)

// withoutIDs speaks Kafka 2.7's protocol, which has no topic ids.
func withoutIDs(settings Settings) Settings {
	settings.conn.MaxVersions = kversion.V2_7_0()
	return settings
}

func testReplaced(t *testing.T, broker kafkatest.Broker) {
	for name, test := range map[string]func(*rollupRig, kafkatest.Broker){
		"shorter": func(r *rollupRig, broker kafkatest.Broker) { testFollowReplaced(r, broker, 2) },
		"as-long": func(r *rollupRig, broker kafkatest.Broker) { testFollowReplaced(r, broker, 5) },
		"longer":  func(r *rollupRig, broker kafkatest.Broker) { testFollowReplaced(r, broker, 9) },
		"running": testQueriesReplacedWhileRunning,
		"stopped": testQueriesReplacedWhileStopped,
		"copy":    testQueriesReplacedByACopy,
		"output":  testIndexerFeesReplaced,
	} {
		for _, ids := range []bool{true, false} {
			environment := fmt.Sprintf("%s-ids-%v", name, ids)
			t.Run(environment, func(t *testing.T) {
				t.Parallel()
				r := newRollupRig(t, broker, environment)
				if !ids {
					r.options.Settings = withoutIDs(r.options.Settings)
				}
				test(r, broker)
			})
		}
	}
}

func (r *rollupRig) recreate(broker kafkatest.Broker, name string) {
	kafkatest.RecreateTopic(r.t, broker, r.topic(name), 3)
	r.client = kafkatest.Client(r.t, broker)
}

// sendRange produces testQuery from to to-1, in an hour and the first partition.
func (r *rollupRig) sendRange(from, to, hour int) {
	for n := from; n < to; n++ {
		r.send(testQuery(n, r.hour(hour)), 0)
	}
}

// followFees returns a function that waits until the fees delivered equal want.
func (r *rollupRig) followFees() (await func(want sums)) {
	var mu sync.Mutex
	got := sums{}
	options := FeesOptions{Settings: r.options.Settings, Environment: r.options.Environment, OnFee: func(fee Fee) {
		mu.Lock()
		defer mu.Unlock()
		got.add(fee.Value, "indexer", fee.Time.Unix()/3600, fee.Indexer)
	}}
	background(r.t, func(ctx context.Context) error { return FollowFees(ctx, options) })
	return func(want sums) {
		r.t.Helper()
		eventually(r.t, "every fee is delivered once", func() bool {
			mu.Lock()
			defer mu.Unlock()
			return maps.Equal(got, want.only("indexer"))
		})
	}
}

// testFollowReplaced holds the follower in its callback while five records give way to others.
func testFollowReplaced(r *rollupRig, broker kafkatest.Broker, records int) {
	t, values, replaced := r.t, make(chan string, 100), make(chan struct{})
	write := func(prefix string, count int) {
		for n := range count {
			r.produce(&kgo.Record{Topic: r.topic(TopicBlocklist), Value: fmt.Append(nil, prefix, n)})
		}
	}
	want := func(prefix string, count int) {
		for n := range count {
			if got := receive(t, values); got != fmt.Sprint(prefix, n) {
				t.Fatalf("got %s, want %s%d", got, prefix, n)
			}
		}
	}
	write("old", 5)
	background(t, func(ctx context.Context) error {
		return Follow(ctx, FollowOptions{Settings: r.options.Settings, Topic: r.topic(TopicBlocklist), OnRecord: func(record Record) {
			if values <- string(record.Value); string(record.Value) == "old4" {
				select {
				case <-replaced:
				case <-ctx.Done():
				}
			}
		}})
	})
	want("old", 5)
	r.recreate(broker, TopicBlocklist)
	write("new", records)
	close(replaced)
	want("new", records)
}

func testQueriesReplacedWhileRunning(r *rollupRig, broker kafkatest.Broker) {
	registry := prometheus.NewRegistry()
	r.options.Metrics = registry
	r.sendRange(0, 3, 24) // open, and so only in the old topic
	closed := sums{}
	for n := 3; n < 5; n++ {
		closed.addQuery(testQuery(n, r.hour(0)))
	}
	r.sendRange(3, 5, 0)
	stop, awaitFees := r.start(), r.followFees()
	r.await(closed)
	awaitFees(r.want)

	r.recreate(broker, TopicQueries)
	r.produce(r.record(testQuery(4, r.hour(0)), 0)) // its acknowledgement was lost
	r.sendRange(5, 10, 0)
	r.sendRange(10, 15, 24)
	awaitFees(r.want)
	r.await(r.want)
	if got := metric(registry, "gw_rollups_input_replaced_total", ""); got != 1 {
		r.t.Errorf("replaced %v times", got)
	}
	stop()
	r.wantFees(r.want)
}

func testQueriesReplacedWhileStopped(r *rollupRig, broker kafkatest.Broker) {
	r.sendRange(0, 5, 1)
	stop := r.start()
	r.await(r.want)
	stop()
	r.recreate(broker, TopicQueries)
	r.wantFees(r.want)
	r.sendRange(5, 14, 1) // for an hour that is written, at offsets that are covered
	r.wantFees(r.want)
	r.start()
	r.await(r.want)
	r.wantFees(r.want)
}

func testQueriesReplacedByACopy(r *rollupRig, broker kafkatest.Broker) {
	r.sendRange(0, 5, 1)
	stop := r.start()
	r.await(r.want)
	stop()
	r.recreate(broker, TopicQueries)
	for n := range 5 {
		r.produce(r.record(testQuery(n, r.hour(1)), 1))
	}
	r.sendRange(5, 7, 2)
	r.wantFees(r.want)
	r.start()
	r.await(r.want)
	r.wantFees(r.want)
}

func testIndexerFeesReplaced(r *rollupRig, broker kafkatest.Broker) {
	r.sendRange(0, 5, 1)
	r.start()
	r.await(r.want)
	r.awaitTrailers()
	r.recreate(broker, TopicIndexerFees)
	r.sendRange(5, 7, 2)
	eventually(r.t, "the indexer fees are rebuilt", func() bool { return maps.Equal(r.written().only("indexer"), r.want.only("indexer")) })
	r.wantFees(r.want)
}

// A log that lost its end must not pass for a new topic, or all of it would count again.
func TestALostEndIsNoReplacement(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	r := newRollupRig(t, broker, "")
	r.options.Settings = withoutIDs(r.options.Settings)
	r.sendRange(0, 5, 1)
	stop := r.start()
	r.await(r.want)
	stop()
	r.recreate(broker, TopicQueries)
	for n := range 3 {
		r.produce(r.record(testQuery(n, r.hour(1)), 0))
	}
	r.wantFees(r.want)

	var log logBuffer
	r.options.Logger = log.logger()
	r.start()
	eventually(t, "the loss is logged and the rollups resume", func() bool { return log.has("lost the newest records") })
	r.send(testQuery(5, r.hour(1)), 1)
	r.await(r.want)
}

func TestCoverageWithoutLandmarks(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	r.options.Settings = withoutIDs(r.options.Settings)
	r.produce(&kgo.Record{Topic: TopicIndexerFees, Value: must(proto.Marshal(&gatewaypb.IndexerFeesHourly{
		Timestamp: r.hour(0).UnixMilli(),
		Coverage:  &gatewaypb.Coverage{Version: 1, ClosedBefore: r.hour(1).UnixMilli(), Partitions: []*gatewaypb.PartitionCoverage{{End: 1 << 30, Resume: 1 << 30}}},
	}))})
	r.sendRange(0, 3, 1)
	r.wantFees(r.want)
}

// compact has the broker clean a topic until done, feeding it so that its segments roll.
func compact(t *testing.T, broker kafkatest.Broker, topic string, done func() bool) {
	client := kafkatest.Client(t, broker)
	eventually(t, topic+" is compacted", func() bool {
		check(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Key: hourKey(0), Value: []byte{}}).FirstErr())
		if embedded, ok := broker.(*kafkatest.Embedded); ok {
			embedded.Cluster.Compact()
		}
		return done()
	})
}

func testCompactedLandmarks(t *testing.T, broker kafkatest.Broker) {
	const topic = "compacted_landmarks"
	ctx, settings := kafkatest.Context(t), withoutIDs(settingsFor(t, broker.Addr()))
	kafkatest.CreateTopic(t, broker, topic, 1, map[string]*string{"cleanup.policy": new("compact"), "segment.ms": new("1000")})
	kafkatest.Produce(t, broker, &kgo.Record{Topic: topic, Key: hourKey(0), Value: []byte("first")})
	r := must(cluster.NewReader(settings.conn, topic, cluster.OrDiscard(nil)))
	defer r.Close()
	ends := must(r.Ends(ctx))
	r.Seek(nil)
	check(t, r.ReadTo(ctx, ends, func(cluster.Record) {}))
	compact(t, broker, topic, func() bool { return readAll(t, settings, topic)[0].Offset > 0 })
	_, err := r.Ends(ctx)
	check(t, err)
}
