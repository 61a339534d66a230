package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/testkit/kafkatest"
)

var testSigner = graph.Address{0x51}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// settingsFor takes an address, then further settings as names and values.
func settingsFor(t testing.TB, addr string, more ...string) Settings {
	t.Helper()
	values := map[string]string{"bootstrap.servers": addr, "linger.ms": "1"}
	for i := 0; i < len(more); i += 2 {
		values[more[i]] = more[i+1]
	}
	settings, _, err := ParseSettings(values)
	check(t, err)
	return settings
}

// testQuery returns query n, with two attempts whose fees no float holds exactly.
func testQuery(n int, at time.Time) *Query {
	query := &Query{
		RecordID: fmt.Sprint("record-", n), QueryID: "ray", APIKey: fmt.Sprint("key-", n%3), User: "user", Result: "success",
		Time: at, ResponseTime: 40 * time.Millisecond, RequestBytes: 100, TotalFeesUSD: 0.25,
	}
	for i := range 2 {
		indexer := byte((n + i) % 5)
		query.Attempts = append(query.Attempts, Attempt{
			Indexer: graph.IndexerID{1, indexer}, Allocation: graph.AllocationID{2, indexer}, Deployment: graph.DeploymentID{3},
			Chain: "mainnet", URL: "https://indexer.example/", Result: "success",
			Fee: graph.NewWei(1<<60 + uint64(2*n+i)), ResponseTime: 30 * time.Millisecond, Behind: 2 * time.Second,
		})
	}
	return query
}

func startExporter(t testing.TB, options ExporterOptions) *Exporter {
	t.Helper()
	options.Signer, options.GatewayID = testSigner, "test"
	exporter, err := NewExporter(options)
	check(t, err)
	t.Cleanup(func() { _ = exporter.Close(ended()) })
	return exporter
}

func exportRange(exporter *Exporter, from, to int) {
	for n := from; n < to; n++ {
		exporter.Query(testQuery(n, time.Now()))
	}
}

// drain closes the exporter, which must deliver everything.
func drain(t testing.TB, exporter *Exporter) {
	t.Helper()
	check(t, exporter.Close(kafkatest.Context(t)))
	if bytes, _ := exporter.Backlog(); bytes != 0 {
		t.Fatalf("%d bytes were not delivered", bytes)
	}
}

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func readAll(t testing.TB, settings Settings, topic string) (records []Record) {
	t.Helper()
	ctx, cancel := context.WithCancel(kafkatest.Context(t))
	defer cancel()
	caughtUp := false
	check(t, Follow(ctx, FollowOptions{
		Settings: settings, Topic: topic,
		OnRecord:   func(record Record) { records = append(records, record) },
		OnCaughtUp: func() { caughtUp = true; cancel() },
	}))
	if !caughtUp {
		t.Fatalf("never reached the end of %s", topic)
	}
	return records
}

// wantQueries checks that the topic holds testQuery 0 to count-1, once each.
func wantQueries(t testing.TB, settings Settings, topic string, count int) {
	t.Helper()
	fees := map[string]graph.Wei{}
	for _, record := range readAll(t, settings, topic) {
		query, _, err := DecodeQuery(record)
		check(t, err)
		if _, repeated := fees[query.RecordID]; repeated {
			t.Fatalf("%s is in the topic twice", query.RecordID)
		}
		fees[query.RecordID] = query.Attempts[0].Fee
	}
	if len(fees) != count {
		t.Fatalf("the topic has %d queries, want %d", len(fees), count)
	}
	for n := range count {
		if want := testQuery(n, time.Time{}); fees[want.RecordID] != want.Attempts[0].Fee {
			t.Fatalf("%s has fee %s, want %s", want.RecordID, fees[want.RecordID], want.Attempts[0].Fee)
		}
	}
}

// background runs a blocking function until the test ends or stop is called.
func background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func receive[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(kafkatest.Patience):
		t.Fatal("timed out")
		panic("unreachable")
	}
}

// eventually waits for a state that announces itself by no event.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for ctx := kafkatest.Context(t); !done(); {
		if !clock.Sleep(ctx, 5*time.Millisecond) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// metric sums a family's series that have the label value, or all if it is empty.
func metric(registry *prometheus.Registry, name, label string) (sum float64) {
	for _, family := range must(registry.Gather()) {
		for _, series := range family.Metric {
			matches := label == ""
			for _, pair := range series.Label {
				matches = matches || pair.GetValue() == label
			}
			if matches && family.GetName() == name {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
	}
	return sum
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

func (l *logBuffer) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }
