package e2e

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/kafka"
)

// exportRig is a local network whose gateway exports to a broker that can be stopped.
type exportRig struct {
	network *devnet.Network
	broker  kafkatest.Broker
	config  string
}

func newExportRig(t *testing.T, broker kafkatest.Broker) exportRig {
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	return exportRig{network, broker, writeConfig(t, network, func(s gatewaytest.Settings) {
		s["kafka"] = map[string]string{"bootstrap.servers": broker.Addr(), "compression.codec": "lz4"}
	})}
}

// load sends queries from several clients: some before during is called, and until it has returned.
func (r exportRig) load(t *testing.T, g *gateway, during func()) {
	ctx, stop := context.WithCancel(t.Context())
	var warm, clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	query := func() { g.Post(t, gatewaytest.SubgraphPath(r.network), devnet.Query).Answer(t) }
	for range 4 {
		warm.Add(1)
		clients.Go(func() {
			for range 5 {
				query()
			}
			warm.Done()
			for pace := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-pace {
				query()
			}
		})
	}
	warm.Wait()
	during()
}

// awaitMetric polls until a series of the queries topic is zero, or is not.
func awaitMetric(t *testing.T, g *gateway, name string, zero bool) {
	t.Helper()
	series := fmt.Sprintf("\n%s{topic=%q} ", name, kafka.TopicQueries)
	poll(t, series, func() bool {
		_, value, found := strings.Cut(string(g.private.Do(t, http.MethodGet, "/metrics", "").Body), series)
		return found && strings.HasPrefix(value, "0\n") == zero
	})
}

func poll(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pace := time.Tick(20 * time.Millisecond); !done(); <-pace {
		if time.Now().After(deadline) || t.Failed() {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (r exportRig) received() map[graph.IndexerID]graph.Wei {
	received := map[graph.IndexerID]graph.Wei{}
	for _, indexer := range r.network.Indexers() {
		if count, wei := indexer.Totals(); count > 0 {
			received[indexer.ID()] = wei
		}
	}
	return received
}

// wantEveryWei sums the topic as today's consumers do, without dropping repeats.
func (r exportRig) wantEveryWei(t *testing.T) {
	t.Helper()
	exported := map[graph.IndexerID]graph.Wei{}
	queries := exportedQueries(t, r.broker.Addr())
	for _, query := range queries {
		for _, attempt := range query.Attempts {
			exported[attempt.Indexer] = exported[attempt.Indexer].Add(attempt.Fee)
		}
	}
	if received := r.received(); len(received) == 0 || !maps.Equal(exported, received) {
		t.Fatalf("indexers received %v\nKafka has %v", received, exported)
	}
	t.Logf("%d queries, to the wei", len(queries))
}

// TestKafka is one story, because a real broker starts slowly.
func TestKafka(t *testing.T) {
	t.Parallel()
	kafkatest.Each(t, func(t *testing.T, broker kafkatest.Broker) {
		r := newExportRig(t, broker)
		r.restartDuringAnOutage(t)
		r.killed(t)
		r.liveBlocklist(t)
	})
}

func (r exportRig) restartDuringAnOutage(t *testing.T) {
	g := startGateway(t, r.config)
	r.load(t, g, func() {
		awaitMetric(t, g, "gw_kafka_delivered_total", false)
		r.broker.Stop()
		awaitMetric(t, g, "gw_kafka_errors_total", false)
	})
	g.Stop(t)

	g = startGateway(t, r.config)
	r.load(t, g, func() {
		awaitMetric(t, g, "gw_kafka_backlog_bytes", false)
		r.broker.Start()
		awaitMetric(t, g, "gw_kafka_delivered_total", false)
	})
	// A cold broker may need longer for the backlog than a shutdown waits.
	awaitMetric(t, g, "gw_kafka_backlog_bytes", true)
	g.stopFlushed(t)
	r.wantEveryWei(t)
}

// killed sends SIGKILL while records are on their way. Only the newest may be
// missing, and none may be repeated.
func (r exportRig) killed(t *testing.T) {
	g := startGateway(t, r.config)
	path := fmt.Sprintf("/api/deployments/id/%s/indexers/id/%s", r.network.Deployment(), r.network.Indexers()[0].ID())
	var answered []string
	query := func() {
		answered = append(answered, g.Post(t, path, devnet.Query).Header.Get("x-request-id"))
	}
	copies := func() map[string]int {
		copies := map[string]int{}
		for _, query := range exportedQueries(t, r.broker.Addr()) {
			copies[query.QueryID]++
		}
		return copies
	}
	for range 20 {
		query()
	}
	poll(t, "the first queries in Kafka", func() bool { query(); return copies()[answered[19]] > 0 })
	for range 20 {
		query()
	}
	g.Kill()
	startGateway(t, r.config).Stop(t)

	found := copies()
	for i, id := range answered {
		if found[id] > 1 || found[id] == 0 && i < 20 {
			t.Errorf("query %d of %d is in Kafka %d times", i, len(answered), found[id])
		}
	}
}

func (r exportRig) liveBlocklist(t *testing.T) {
	g := startGateway(t, r.config)
	indexer := r.network.Indexers()[0].ID()
	path := fmt.Sprintf("/api/deployments/id/%s/indexers/id/%s", r.network.Deployment(), indexer)
	client := kafkatest.Client(t, r.broker)
	set := func(value []byte) {
		record := &kgo.Record{Topic: kafka.TopicBlocklist, Key: []byte("entry"), Value: value}
		if err := client.ProduceSync(kafkatest.Context(t), record).FirstErr(); err != nil {
			t.Fatal(err)
		}
		written := time.Now()
		poll(t, fmt.Sprintf("entry %q to apply", value), func() bool {
			failure := g.Post(t, path, devnet.Query).Failure()
			return value == nil && failure == nil || value != nil && failure != nil && strings.Contains(failure.Message, "blocked")
		})
		t.Logf("a blocklist record applied after %v", time.Since(written))
	}
	set(fmt.Appendf(nil, `{"deployment":%q,"indexer":%q}`, r.network.Deployment(), indexer))
	set(nil)
}

func TestRollupsServeMetricsAndRefuseACompactedTopic(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	r := newExportRig(t, broker)
	rollups := run(t, "rollups", r.config, "--metrics", "127.0.0.1:0")
	private := gatewaytest.Client{URL: "http://" + rollups.Await(t, `"metrics":"([^"]+)"`)[1], HTTP: newHTTPClient(t)}
	var metrics string
	poll(t, "the lead", func() bool {
		metrics = string(private.Do(t, http.MethodGet, "/metrics", "").Body)
		return strings.Contains(metrics, "\ngw_rollups_leader 1\n")
	})
	wantLines(t, metrics, `gw_rollups_late_total 0$`, `gw_rollups_dropped_total{reason="expired"} 0$`, `gw_rollups_errors_total `,
		`gw_rollups_behind_seconds `, `gw_rollups_topic_problems{kind="fault"} 0$`)
	rollups.Stop(t)

	kafkatest.SetTopic(t, broker, kafka.TopicIndexerFees, "cleanup.policy", "compact")
	kafkatest.SetTopic(t, broker, kafka.TopicClientFees, "retention.ms", "604800000")
	const refusal = `gateway_indexer_fees_hourly has cleanup.policy=compact.*set it to delete`
	rollups = run(t, "rollups", r.config)
	if rollups.Wait(t) == nil {
		t.Error("the rollups ran")
	}
	wantLines(t, rollups.Log(), `gateway: .*`+refusal)
	output, err := finishCheck(t, func() *proctest.Process { return run(t, "check", r.config) })
	if err == nil {
		t.Error("the check passed")
	}
	wantLines(t, output, `FAIL +topic .*`+refusal, `warn +topic gateway_client_fees_hourly: .*retention.ms`, `ok +topic gateway_queries`)
}
