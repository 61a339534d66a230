package kafka

import (
	"encoding/binary"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/internal/testkit/kafkatest"
)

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
		r.produce(&kgo.Record{Topic: r.topic(name), Partition: 1, Key: hourKey(hour.UnixMilli()), Value: value})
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

func TestRollupsRefuseNewerCoverage(t *testing.T) {
	t.Parallel()
	r := newRollupRig(t, kafkatest.NewEmbedded(t), "")
	r.produce(&kgo.Record{Topic: TopicIndexerFees, Value: must(proto.Marshal(&gatewaypb.IndexerFeesHourly{Coverage: &gatewaypb.Coverage{Version: 2}}))})
	if err := RunRollups(kafkatest.Context(t), r.options); err == nil || !strings.Contains(err.Error(), "newer build") {
		t.Fatalf("got %v", err)
	}
}

func TestRollupsStopDuringAWriteThatIsNeverAnswered(t *testing.T) {
	t.Parallel()
	broker, sent, stopped := kafkatest.NewEmbedded(t), make(chan bool, 1), make(chan bool)
	r := newRollupRig(t, broker, "")
	r.send(testQuery(0, r.hour(0)), 0)
	broker.Cluster.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		if request.(*kmsg.ProduceRequest).TransactionID == nil { // a trailer
			broker.Stop()
			select {
			case sent <- true:
			default:
			}
		}
		return nil, nil, false
	})
	stop := r.start()
	receive(t, sent)
	go func() { stop(); close(stopped) }()
	receive(t, stopped)
}

func TestRollupsOutliveAnOutage(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	r := newRollupRig(t, broker, "")
	var log logBuffer
	r.options.Logger = log.logger()
	stop := r.start() // before there is any input topic
	r.send(testQuery(0, r.hour(0)), 0)
	r.await(r.want)
	broker.Stop()
	eventually(t, "the outage is noticed", func() bool { return log.has("level=WARN") })
	broker.Start()
	r.send(testQuery(1, r.hour(0)), 1)
	r.await(r.want)
	r.awaitTrailers()
	broker.Stop()
	stop()
}
