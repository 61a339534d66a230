package kafka

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"graphgateway/internal/kafkatest"
)

// TestBroker runs what must hold on Apache Kafka too. The cases share one
// broker, each in its own environment, because a real one starts slowly.
func TestBroker(t *testing.T) {
	t.Parallel()
	kafkatest.Each(t, func(t *testing.T, broker kafkatest.Broker) {
		t.Run("outage and restart", func(t *testing.T) { testOutageAndRestart(t, broker) })
		for name, test := range map[string]func(*testing.T, kafkatest.Broker){
			"compression": testCompression,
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
		for ; sleep(ctx, time.Millisecond); sent += 5 {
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
