package kafka

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/internal/testkit/kafkatest"
)

// TestHungBrokerStoresTheBatchLater stops the exporter while the broker sits on
// a batch. The next run sends it again, and only then does the broker wake.
func TestHungBrokerStoresTheBatchLater(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), SpoolDir: t.TempDir()}
	requests := make(chan *kmsg.ProduceRequest, 1)
	broker.Cluster.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		requests <- request.(*kmsg.ProduceRequest)
		return nil, nil, true // never answered
	})
	first := startExporter(t, options)
	exportRange(first, 0, 10)
	held := receive(t, requests)
	if held.Acks != -1 {
		t.Errorf("acks are %d", held.Acks)
	}
	check(t, first.Close(ended()))

	drain(t, startExporter(t, options))
	held.Topics[0].Topic = TopicQueries
	response := must(held.RequestWith(t.Context(), kafkatest.Client(t, broker).Broker(0)))
	check(t, kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode))
	wantQueries(t, options.Settings, TopicQueries, 10)
}

// failProduce answers produce requests with an error while fail says so.
func failProduce(broker *kafkatest.Embedded, fail func(*kmsg.ProduceRequestTopic) *kerr.Error) {
	broker.Cluster.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		broker.Cluster.KeepControl()
		topic := &request.(*kmsg.ProduceRequest).Topics[0]
		err := fail(topic)
		if err == nil {
			return nil, nil, false
		}
		response := request.ResponseKind().(*kmsg.ProduceResponse)
		response.Topics = []kmsg.ProduceResponseTopic{{Topic: topic.Topic, TopicID: topic.TopicID,
			Partitions: []kmsg.ProduceResponseTopicPartition{{Partition: topic.Partitions[0].Partition, ErrorCode: err.Code}}}}
		return response, nil, true
	})
}

func TestBrokerErrorsLoseNothing(t *testing.T) {
	t.Parallel()
	for _, failure := range []*kerr.Error{
		kerr.NotLeaderForPartition, kerr.NotEnoughReplicas, kerr.TopicAuthorizationFailed,
		kerr.UnknownProducerID, kerr.OutOfOrderSequenceNumber, kerr.InvalidTimestamp,
	} {
		broker := kafkatest.NewEmbedded(t)
		failed := false
		failProduce(broker, func(*kmsg.ProduceRequestTopic) (err *kerr.Error) {
			if !failed {
				err, failed = failure, true
			}
			return err
		})
		settings := settingsFor(t, broker.Addr())
		exporter := startExporter(t, ExporterOptions{Settings: settings})
		exportRange(exporter, 0, 5)
		drain(t, exporter)
		wantQueries(t, settings, TopicQueries, 5)
	}
}

func TestAForbiddenTopicHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t, kfake.SeedTopics(1, TopicRAVs))
	forbidden := broker.Cluster.TopicInfo(TopicRAVs).TopicID
	failProduce(broker, func(topic *kmsg.ProduceRequestTopic) *kerr.Error {
		if topic.TopicID == forbidden {
			return kerr.TopicAuthorizationFailed
		}
		return nil
	})
	registry, settings := prometheus.NewRegistry(), settingsFor(t, broker.Addr())
	exporter := startExporter(t, ExporterOptions{Settings: settings, Metrics: registry})
	exporter.RAV(testSigner, graph.Hash{}, graph.NewWei(1))
	exportRange(exporter, 0, 5)
	eventually(t, "queries pass and the RAV fails", func() bool {
		return metric(registry, "gw_kafka_delivered_total", TopicQueries) == 5 && metric(registry, "gw_kafka_errors_total", TopicRAVs) > 0
	})
	if metric(registry, "gw_kafka_backlog_bytes", TopicRAVs) == 0 || metric(registry, "gw_kafka_backlog_age_seconds", TopicRAVs) == 0 {
		t.Error("the backlog does not show")
	}
	if err := exporter.Close(ended()); err == nil || metric(registry, "gw_kafka_dropped_total", "shutdown") != 1 {
		t.Errorf("with no spool the RAV is lost, but Close gave %v", err)
	}
}

func TestExportGoesOnWithoutADisk(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, nil, 0o600))
	var log logBuffer
	settings := settingsFor(t, kafkatest.NewEmbedded(t).Addr())
	exporter := startExporter(t, ExporterOptions{Settings: settings, SpoolDir: file, Logger: log.logger()})
	var writers sync.WaitGroup
	for i := range 4 {
		writers.Go(func() { exportRange(exporter, 1000*i, 1000*(i+1)) })
	}
	writers.Wait()
	drain(t, exporter)
	wantQueries(t, settings, TopicQueries, 4000)
	if !log.has("memory only") {
		t.Error("there was no warning")
	}
}

func TestEveryDropIsCounted(t *testing.T) {
	t.Parallel()
	broker, registry := kafkatest.NewEmbedded(t), prometheus.NewRegistry()
	settings := settingsFor(t, broker.Addr())
	broker.Stop()
	exporter := startExporter(t, ExporterOptions{Settings: settings, SpoolDir: t.TempDir(), SpoolBytes: 5000, MemoryBytes: 5000, Metrics: registry})
	for n := range 100 {
		exportRange(exporter, n, n+1)
		exporter.queries.queue.Flush()
	}
	broker.Start()
	drain(t, exporter)
	delivered, dropped := len(readAll(t, settings, TopicQueries)), int(metric(registry, "gw_kafka_dropped_total", "full"))
	if delivered < 20 || dropped == 0 || delivered+dropped != 100 {
		t.Errorf("%d delivered and %d dropped", delivered, dropped)
	}
}

func TestEnvironments(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	broker.Stop()
	var log logBuffer
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), SpoolDir: t.TempDir(), Environment: "old", Logger: log.logger()}
	exporter := startExporter(t, options)
	exportRange(exporter, 0, 1)
	check(t, exporter.Close(ended()))
	options.Environment = "new"
	startExporter(t, options)
	if !log.has("another topic environment") {
		t.Error("the stranded record went unreported")
	}
	options.Environment = "a/b"
	if _, err := NewExporter(options); err == nil || !strings.Contains(err.Error(), `"a/b"`) {
		t.Errorf("got %v", err)
	}
}

func TestExportIsOffWithoutABroker(t *testing.T) {
	var log logBuffer
	dir := filepath.Join(t.TempDir(), "spool")
	exporter := startExporter(t, ExporterOptions{SpoolDir: dir, Logger: log.logger()})
	exportRange(exporter, 0, 1)
	exporter.Attestation(&Attestation{})
	exporter.RAV(testSigner, graph.Hash{}, graph.Wei{})
	drain(t, exporter)
	if _, err := os.Stat(dir); err == nil || !log.has("export is off") || exporter.WantsAttestation(graph.DeploymentID{}, graph.IndexerID{}, time.Now()) {
		t.Error("export is not off, or does not say so")
	}
}

func TestRecordsArriveAsGiven(t *testing.T) {
	t.Parallel()
	settings := settingsFor(t, kafkatest.NewEmbedded(t).Addr())
	exporter := startExporter(t, ExporterOptions{Settings: settings, Environment: " env "})
	then := time.Now().Add(-time.Hour).Truncate(time.Millisecond)
	exporter.Query(testQuery(0, then))
	exporter.Attestation(&Attestation{Request: []byte("{}"), Response: make([]byte, 100_001),
		Attestation: graph.Attestation{R: graph.Hash{1}, S: graph.Hash{2}, V: 28}})
	rav := RAV{Address: testSigner, Collection: graph.Hash{31: 7}, Value: graph.NewWei(12)}
	exporter.RAV(rav.Address, rav.Collection, rav.Value)
	drain(t, exporter)

	if record := readAll(t, settings, "gateway_queries_env")[0]; !record.Time.Equal(then) || record.Key != nil {
		t.Errorf("the query has time %v and key %q", record.Time, record.Key)
	}
	var attestation gatewaypb.Attestation
	check(t, proto.Unmarshal(readAll(t, settings, "gateway_attestations_env")[0].Value, &attestation))
	if s := attestation.Signature; attestation.GetRequest() != "{}" || attestation.Response != nil || len(s) != 65 || s[0] != 28 || s[1] != 1 || s[33] != 2 {
		t.Errorf("got %v", &attestation)
	}
	record := readAll(t, settings, "gateway_ravs")[0]
	key := "0x51" + strings.Repeat("0", 38) + ":0x" + strings.Repeat("0", 62) + "07"
	if string(record.Key) != key || string(record.Value) != "12" || must(DecodeRAV(record)) != rav {
		t.Errorf("got %s = %s", record.Key, record.Value)
	}
}

func TestSampler(t *testing.T) {
	var s sampler
	start, a, b := time.Now(), samplePair{}, samplePair{indexer: graph.IndexerID{1}}
	for i, step := range []struct {
		pair    samplePair
		seconds int
		want    bool
	}{{a, 0, true}, {a, 9, false}, {b, 9, true}, {a, 10, true}, {b, 11, false}, {b, 19, true}, {a, 19, false}, {a, 100, true}} {
		if got := s.claim(step.pair, start.Add(time.Duration(step.seconds)*time.Second)); got != step.want {
			t.Errorf("step %d: got %v", i, got)
		}
	}
}

// BenchmarkExportQuery measures what a query pays: encoding and queueing.
func BenchmarkExportQuery(b *testing.B) {
	broker := kafkatest.NewEmbedded(b)
	broker.Stop()
	registry := prometheus.NewRegistry()
	exporter := startExporter(b, ExporterOptions{Settings: settingsFor(b, broker.Addr()), SpoolDir: b.TempDir(), MemoryBytes: 1 << 30, Metrics: registry})
	query := testQuery(0, time.Now())
	query.Attempts, query.Subgraph = append(query.Attempts, query.Attempts[0]), &graph.SubgraphID{0: 200, 31: 1}
	b.ReportAllocs()
	for b.Loop() {
		exporter.Query(query)
	}
	b.ReportMetric(metric(registry, "gw_kafka_dropped_total", ""), "dropped")
}
