package kafka

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/spool"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/producer"
)

// TestBroker runs what must hold on Apache Kafka too. The cases share one
// broker, each in its own environment, because a real one starts slowly.
func TestBroker(t *testing.T) {
	t.Parallel()
	kafkatest.Each(t, func(t *testing.T, broker kafkatest.Broker) {
		t.Run("outage and restart", func(t *testing.T) { testOutageAndRestart(t, broker) })
		for name, test := range map[string]func(*testing.T, kafkatest.Broker){
			"compression":             testCompression,
			"SASL":                    testSASL,
			"exporter killed":         testExporterKilled,
			"rollups count once":      testRollupsCountOnce,
			"rollups after titorelli": testRollupsAfterTitorelli,
			"rollups killed":          testRollupsKilled,
			"lost acknowledgement":    testLostAcknowledgement,
			"refused record":          testRefusedRecord,
			"committed only":          testFollowCommittedOnly,
			"replaced":                testReplaced,
			"compacted hours":         testCompactedHours,
			"compacted queries":       testCompactedQueries,
			"compacted landmarks":     testCompactedLandmarks,
			"topic settings":          testTopicSettings,
			"expired unread":          testExpiredUnread,
			"kcat":                    testKcat,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, broker)
			})
		}
	})
}

func testOutageAndRestart(t *testing.T, broker kafkatest.Broker) {
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), Environment: "outage", SpoolDir: filepath.Join(t.TempDir(), "spool")}
	topic := Topic(TopicQueries, options.Environment)
	first := startExporter(t, options)
	sent := 0
	stopLoad := background(t, func(ctx context.Context) error {
		for ; clock.Sleep(ctx, time.Millisecond); sent += 5 {
			exportRange(first, sent, sent+5)
		}
		return nil
	})
	eventually(t, "records arrive", func() bool { return len(readAll(t, options.Settings, topic)) > 100 })
	broker.Stop()
	eventually(t, "a backlog grows", func() bool { _, age := first.Backlog(); return age > 200*time.Millisecond })
	stopLoad()
	check(t, first.Close(ended()))

	second := startExporter(t, options)
	exportRange(second, sent, sent+100)
	broker.Start()
	drain(t, second)
	drain(t, startExporter(t, options))
	wantQueries(t, options.Settings, topic, sent+100)
}

func testCompression(t *testing.T, broker kafkatest.Broker) {
	codecs := []string{"none", "gzip", "snappy", "lz4", "zstd"}
	for i, codec := range codecs {
		exporter := startExporter(t, ExporterOptions{Settings: settingsFor(t, broker.Addr(), "compression.codec", codec), Environment: "codecs"})
		exportRange(exporter, 50*i, 50*(i+1))
		drain(t, exporter)
	}
	wantQueries(t, settingsFor(t, broker.Addr()), Topic(TopicQueries, "codecs"), 50*len(codecs))
}

func testSASL(t *testing.T, broker kafkatest.Broker) {
	addr := broker.SASLAddr()
	for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
		login := func(password string) Settings {
			return settingsFor(t, addr, "security.protocol", "SASL_PLAINTEXT", "sasl.mechanisms", mechanism,
				"sasl.username", kafkatest.User, "sasl.password", password)
		}
		exporter := startExporter(t, ExporterOptions{Settings: login(kafkatest.Password), Environment: mechanism})
		exportRange(exporter, 0, 3)
		drain(t, exporter)
		wantQueries(t, login(kafkatest.Password), Topic(TopicQueries, mechanism), 3)
		if _, err := login("wrong-secret").Ping(kafkatest.Context(t)); err == nil || strings.Contains(err.Error(), "wrong-secret") {
			t.Errorf("%s with a wrong password: %v", mechanism, err)
		}
	}
}

// testLostAcknowledgement starts an exporter on a spool whose first batch the
// broker has stored, but was never seen to acknowledge.
func testLostAcknowledgement(t *testing.T, broker kafkatest.Broker) {
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), Environment: "unacked", SpoolDir: t.TempDir()}
	topic := Topic(TopicQueries, options.Environment)
	queue := must(spool.Open(spool.Options{Dir: filepath.Join(options.SpoolDir, topic), DiskBytes: 1 << 20, MemoryBytes: 1 << 20, Logger: cluster.OrDiscard(nil)}))
	for n := range 20 {
		queue.Append(spool.Record{Time: time.Now(), Value: appendQuery(nil, testQuery(n, time.Now()), "test", testSigner)})
	}
	queue.Flush()
	batch := must(queue.Next(7, maxBatchBytes))
	p := producer.Producer{Client: kafkatest.Client(t, broker), Topic: topic}
	var place producer.Placement
	eventually(t, "the topic exists", func() bool {
		var err error
		place, err = p.Place(t.Context())
		return err == nil
	})
	queue.Claim(batch, place.Encode())
	eventually(t, "the batch is stored", func() bool { return p.Send(t.Context(), place, batch.Records) == nil })
	check(t, queue.Close())

	drain(t, startExporter(t, options))
	wantQueries(t, options.Settings, topic, 20)
}

func testRefusedRecord(t *testing.T, broker kafkatest.Broker) {
	registry := prometheus.NewRegistry()
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), Environment: "refused", SpoolDir: t.TempDir(), Metrics: registry}
	topic := Topic(TopicQueries, options.Environment)
	kafkatest.CreateTopic(t, broker, topic, 2, map[string]*string{"max.message.bytes": new("8000")})
	exporter := startExporter(t, options)
	exportRange(exporter, 0, 50)
	exporter.Query(&Query{Result: strings.Repeat("x", 10_000)})
	exportRange(exporter, 50, 100)
	drain(t, exporter)
	wantQueries(t, options.Settings, topic, 100)
	if dropped, all := metric(registry, "gw_kafka_dropped_total", "rejected"), metric(registry, "gw_kafka_dropped_total", ""); dropped != 1 || all != 1 {
		t.Errorf("%v records were counted as rejected and %v as dropped, want 1", dropped, all)
	}
}

func testFollowCommittedOnly(t *testing.T, broker kafkatest.Broker) {
	ctx := kafkatest.Context(t)
	client := kafkatest.Client(t, broker, kgo.TransactionalID("committed-only"))
	for _, commit := range []kgo.TransactionEndTry{kgo.TryCommit, kgo.TryAbort} {
		check(t, client.BeginTransaction())
		check(t, client.ProduceSync(ctx, &kgo.Record{Topic: "transactions", Value: fmt.Append(nil, commit)}).FirstErr())
		check(t, client.EndTransaction(ctx, commit))
	}
	if records := readAll(t, settingsFor(t, broker.Addr()), "transactions"); len(records) != 1 || string(records[0].Value) != "true" {
		t.Errorf("got %+v", records)
	}
}

// testKcat reads with librdkafka and protoc, which share no code with us.
func testKcat(t *testing.T, broker kafkatest.Broker) {
	if os.Getenv(kafkatest.RealEnv) == "" {
		t.Skipf("needs kcat and protoc; set %s", kafkatest.RealEnv)
	}
	r := newRollupRig(t, broker, "kcat")
	decode := func(name, offset, message, file string) string {
		kcat := exec.CommandContext(kafkatest.Context(t), "kcat", "-C", "-b", broker.Addr(), "-t", r.topic(name), "-o", offset, "-c", "1", "-e", "-q", "-f", "%s")
		protoc := exec.Command("protoc", "-I", "../proto", "--decode", "gateway."+message, "gateway/"+file)
		kcat.Stderr, protoc.Stderr = os.Stderr, os.Stderr
		protoc.Stdin = bytes.NewReader(must(kcat.Output()))
		return string(must(protoc.Output()))
	}
	want := func(got string, lines ...string) {
		for _, line := range lines {
			if !strings.Contains(got, line) {
				t.Errorf("no %q in:\n%s", line, got)
			}
		}
	}
	query := testQuery(7, r.hour(0))
	query.Attempts[0].Fee = graph.NewWei(1234567890123456789)
	r.want.addQuery(query)
	exporter := startExporter(t, ExporterOptions{Settings: settingsFor(t, broker.Addr(), "compression.type", "zstd"), Environment: "kcat"})
	exporter.Query(query)
	drain(t, exporter)
	want(decode(TopicQueries, "beginning", "ClientQuery", "queries.proto"), `record_id: "record-7"`, `fee_wei: "1234567890123456789"`, "fee_grt: 1.23456789")

	r.start()
	r.await(r.want)
	r.awaitTrailers()
	want(decode(TopicIndexerFees, "beginning", "IndexerFeesHourly", "rollups.proto"), `fee_wei: "1234567890123456789"`)
	want(decode(TopicIndexerFees, "-1", "IndexerFeesHourly", "rollups.proto"), fmt.Sprint("timestamp: ", r.hour(0).UnixMilli()))
}
