package kafka

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/kafkatest"
	"graphgateway/internal/pb/gatewaypb"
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
		base:    hourOf(time.Now()).Add(-24 * time.Hour),
	}
}

func (r *rollupRig) hour(n int) time.Time { return r.base.Add(time.Duration(n) * time.Hour) }

func (r *rollupRig) record(query *Query, partition int32) *kgo.Record {
	return &kgo.Record{Topic: r.options.topic(TopicQueries), Partition: partition, Timestamp: query.Time, Value: appendQuery(nil, query, "test", testSigner)}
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
	for _, record := range readAll(r.t, r.options.Settings, r.options.topic(name)) {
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

func testRollupsCountOnce(t *testing.T, broker kafkatest.Broker) {
	r := newRollupRig(t, broker, "once")
	for n := range 20 {
		r.send(testQuery(n, r.hour(n/5).Add(time.Minute)), int32(n%2)) // partition 2 stays idle
	}
	anonymous := testQuery(20, r.hour(0))
	reference := r.record(anonymous, 0)
	reference.Value = withoutOurFields(t, reference.Value)
	for i := range anonymous.Attempts {
		anonymous.Attempts[i].Fee = graph.WeiFromGRT(anonymous.Attempts[i].Fee.GRT())
	}
	for range 2 { // without ids, equal records are different queries
		r.want.addQuery(anonymous)
		r.produce(&kgo.Record{Topic: reference.Topic, Timestamp: reference.Timestamp, Value: reference.Value})
	}
	r.produce(r.record(testQuery(0, r.hour(0).Add(time.Minute)), 0), r.record(testQuery(0, r.hour(0).Add(time.Minute)), 1),
		&kgo.Record{Topic: reference.Topic, Value: []byte("junk")}, &kgo.Record{Topic: reference.Topic})
	closed := maps.Clone(r.want)
	open := testQuery(21, r.hour(24))
	r.send(open, 0)
	r.wantFees(r.want)

	stop := r.start()
	r.await(closed)
	stop()

	late := testQuery(22, r.hour(1))
	r.send(late, 0)
	closed.addQuery(late)
	r.produce(r.record(testQuery(1, r.hour(0).Add(time.Minute)), 0), r.record(open, 1))
	r.wantFees(r.want)
	stop = r.start()
	r.await(closed)
	r.wantFees(r.want)
	stop()

	r.options.OpenHour = true
	r.start()
	r.await(r.want)
	r.wantFees(r.want)
}

func withoutOurFields(t *testing.T, value []byte) []byte {
	var message gatewaypb.ClientQuery
	check(t, proto.Unmarshal(value, &message))
	message.RecordId = ""
	for _, attempt := range message.IndexerQueries {
		attempt.FeeWei = ""
	}
	return must(proto.Marshal(&message))
}

// titorelliHour marks an hour as written by titorelli, in the topics named.
func (r *rollupRig) titorelliHour(hour time.Time, topics ...string) {
	for _, name := range topics {
		value := must(proto.Marshal(&gatewaypb.IndexerFeesHourly{Timestamp: hour.UnixMilli()}))
		r.produce(&kgo.Record{Topic: r.options.topic(name), Partition: 1, Key: hourKey(hour.UnixMilli()), Value: value})
	}
}

func testRollupsAfterTitorelli(t *testing.T, broker kafkatest.Broker) {
	r := newRollupRig(t, broker, "titorelli")
	r.produce(r.record(testQuery(0, r.hour(0)), 0))
	r.titorelliHour(r.hour(0), TopicClientFees, TopicIndexerFees, TopicIndexerQoS)
	r.send(testQuery(1, r.hour(1)), 0)
	r.titorelliHour(r.hour(1), TopicClientFees) // and then it died
	maps.DeleteFunc(r.want, func(key string, _ graph.Wei) bool {
		return strings.HasPrefix(key, "client") || strings.HasPrefix(key, "queries")
	})
	r.send(testQuery(2, r.hour(2)), 1)
	r.wantFees(r.want)

	stop := r.start()
	r.await(r.want)
	stop()
	r.send(testQuery(3, r.hour(0)), 0) // late for an hour of titorelli's
	r.start()
	r.await(r.want)
	r.wantFees(r.want)
	r.awaitTrailers()
}

// awaitTrailers checks what titorelli and the Rust escrow manager need to start:
// a record, not a marker, at each partition's last offset, naming the newest hour.
func (r *rollupRig) awaitTrailers() {
	for _, name := range []string{TopicIndexerFees, TopicClientFees} {
		topic := r.options.topic(name)
		reader := must(newReader(r.options.Settings, topic, orDiscard(nil)))
		defer reader.close()
		eventually(r.t, topic+" ends in trailers", func() bool {
			ends := must(reader.list(r.t.Context(), reader.admin.ListEndOffsets))
			var newest int64
			last := map[int32]int64{}
			for _, record := range readAll(r.t, r.options.Settings, topic) {
				var message gatewaypb.ClientFeesHourly
				if name == TopicIndexerFees {
					message.Timestamp = must(decodeTimestamp(record.Value))
				} else {
					check(r.t, proto.Unmarshal(record.Value, &message))
				}
				newest = max(newest, message.Timestamp)
				if record.Offset == ends[record.Partition]-1 {
					last[record.Partition] = message.Timestamp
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

func decodeTimestamp(value []byte) (int64, error) {
	message, _, err := decodeIndexerFees(value)
	return message.GetTimestamp(), err
}

func TestRollupRows(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	first, second := testQuery(0, r.hour(0)), testQuery(15, r.hour(1).Add(-time.Millisecond))
	first.Attempts, second.Attempts = first.Attempts[:1], second.Attempts[:1]
	first.Attempts[0].Fee, second.Attempts[0].Fee = graph.NewWei(1e18), graph.NewWei(2e18)
	second.Result, second.ResponseTime = "no indexers found", 45*time.Millisecond
	failed := &second.Attempts[0]
	failed.Result, failed.ResponseTime, failed.Behind, failed.Chain = "Timeout", 61*time.Millisecond, 5*time.Second, "other"
	r.send(first, 0)
	r.send(second, 0)
	r.produce(r.record(&Query{Time: r.hour(0), APIKey: "no attempts"}, 0))
	r.start()
	r.await(r.want)

	hour, attempt := r.hour(0).UnixMilli(), first.Attempts[0]
	fees := readMessages[gatewaypb.IndexerFeesHourly](r, TopicIndexerFees)[0]
	fees.Coverage = nil
	for _, pair := range [][2]proto.Message{
		{readMessages[gatewaypb.ClientFeesHourly](r, TopicClientFees)[0], &gatewaypb.ClientFeesHourly{Timestamp: hour, Aggregations: []*gatewaypb.ClientFees{{
			GatewayId: "test", UserId: "user", ApiKey: "key-0", Deployment: attempt.Deployment.String(),
			FeesGrt: 3, FeesUsd: 0.5, QueryCount: 2, SuccessRate: 0.5, AvgResponseTimeMs: 42, FeeWei: "3000000000000000000",
		}}}},
		{fees, &gatewaypb.IndexerFeesHourly{Timestamp: hour, Aggregations: []*gatewaypb.IndexerFees{{
			Signer: testSigner[:], Receiver: attempt.Indexer[:], FeesGrt: 3, FeeWei: "3000000000000000000",
		}}}},
		{readMessages[gatewaypb.IndexerQosHourly](r, TopicIndexerQoS)[0], &gatewaypb.IndexerQosHourly{Timestamp: hour, Aggregations: []*gatewaypb.IndexerQos{{
			Indexer: attempt.Allocation[:], Deployment: attempt.Deployment.String(), Chain: "mainnet", SuccessCount: 1, FailureCount: 1,
			AvgSecondsBehind: 3, AvgLatencyMs: 45, AvgFeeGrt: 1.5, IndexerAddress: attempt.Indexer[:],
		}}}},
	} {
		if !proto.Equal(pair[0], pair[1]) {
			t.Errorf("got %v\nwant %v", pair[0], pair[1])
		}
	}
	if key := readAll(t, r.options.Settings, TopicIndexerQoS)[0].Key; int64(binary.BigEndian.Uint64(key)) != hour {
		t.Errorf("the key is %x", key)
	}
}

func TestRollupsSplitALargeHour(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	var records []*kgo.Record
	for n := range 600 {
		query := testQuery(n, r.hour(0))
		query.APIKey = fmt.Sprint(n, strings.Repeat("k", 2000))
		r.want.addQuery(query)
		records = append(records, r.record(query, 0))
	}
	r.produce(records...)
	r.start()
	r.await(r.want)
}

func TestAFencedTermWritesNothing(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	r.options.Logger = orDiscard(nil)
	ctx := kafkatest.Context(t)
	check(t, createRollupTopics(ctx, r.options))
	r.send(testQuery(0, r.hour(0)), 0)
	ended := make(chan error, 1)
	go func() { ended <- runTerm(ctx, r.options, func() {}) }() // a leader that never learns it was replaced
	r.await(r.want)
	successor := must(newRollupWriter(ctx, r.options))
	defer successor.close()
	r.produce(r.record(testQuery(1, r.hour(0)), 0))
	if err := receive(t, ended); !strings.Contains(err.Error(), "writing rollups") {
		t.Fatal(err)
	}
	if got := r.written(); !maps.Equal(got, r.want) {
		t.Fatalf("got %v, want %v", got, r.want)
	}
}

func TestRollupsRefuseNewerCoverage(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	r.produce(&kgo.Record{Topic: TopicIndexerFees, Value: must(proto.Marshal(&gatewaypb.IndexerFeesHourly{Coverage: &gatewaypb.Coverage{Version: 2}}))})
	if err := RunRollups(kafkatest.Context(t), r.options); err == nil || !strings.Contains(err.Error(), "newer build") {
		t.Fatalf("got %v", err)
	}
}

func TestIndexerFeesSample(t *testing.T) {
	message, fees, err := decodeIndexerFees(must(os.ReadFile("testdata/indexer_fees_v1.bin")))
	check(t, err)
	hour := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	if len(fees) != 1 || fees[0].Value.String() != "1000000000000000001" || !fees[0].Time.Equal(hour) || fees[0].Indexer[0] != 'i' {
		t.Errorf("fees: %+v", fees)
	}
	covered := must(decodeCoverage(message.Coverage))
	if !covered.closedBefore.Equal(hour.Add(time.Hour)) || !reflect.DeepEqual([]offsets{covered.end, covered.resume}, []offsets{{2: 90}, {2: 70}}) {
		t.Errorf("coverage: %+v", covered)
	}
}

func TestDedupWindow(t *testing.T) {
	d := newDedup(math.MaxInt16)
	for offset := range 3 * d.window {
		if d.repeats(fmt.Sprint(offset), Record{Offset: offset}) {
			t.Fatalf("%d is no repeat", offset)
		}
	}
	if len(d.seen) > minDedupPerPartition+1 {
		t.Errorf("%d ids are kept", len(d.seen))
	}
	next := 3 * d.window
	if !d.repeats(fmt.Sprint(next-d.window), Record{Offset: next}) {
		t.Error("a repeat at the window's edge passed")
	}
	if d.repeats(fmt.Sprint(next-d.window-1), Record{Offset: next + 1}) {
		t.Error("an id outside the window is remembered")
	}
}
