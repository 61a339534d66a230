package kafka

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/graph"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/conn"
)

func TestFollowSurvives(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	events := make(chan string, 10)
	options := FollowOptions{
		Settings: settingsFor(t, broker.Addr()), Topic: "topic",
		OnRecord: func(record Record) { events <- string(record.Value) }, OnCaughtUp: func() { events <- "caught up" },
	}
	want := func(event string) {
		t.Helper()
		if got := receive(t, events); got != event {
			t.Fatalf("got %q, want %q", got, event)
		}
	}
	send := func(value string) {
		t.Helper()
		kafkatest.Produce(t, broker, &kgo.Record{Topic: "topic", Partition: 2, Value: []byte(value)})
		want(value)
	}
	background(t, func(ctx context.Context) error { return Follow(ctx, options) })
	want("caught up")
	send("after creation")
	broker.Stop()
	broker.Start()
	send("after an outage")
	check(t, broker.Cluster.DeleteTopic("topic"))
	send("after replacement")
}

// Each fault must silence OnCurrent for longer than its period, and its end must bring it back.
func TestOnCurrent(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*testing.T, *kafkatest.Embedded) (mend func()){
		"unreachable": func(_ *testing.T, broker *kafkatest.Embedded) func() {
			broker.Stop()
			return broker.Start
		},
		"a transaction hangs": func(t *testing.T, broker *kafkatest.Embedded) func() {
			client := kafkatest.Client(t, broker, kgo.TransactionalID("hangs"))
			check(t, client.BeginTransaction())
			check(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: TopicQueries, Partition: 1}).FirstErr())
			return func() { check(t, client.EndTransaction(t.Context(), kgo.TryAbort)) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			broker := kafkatest.NewEmbedded(t, kfake.SeedTopics(3, TopicQueries))
			settings, records, fees := settingsFor(t, broker.Addr()), make(chan bool, 100), make(chan bool, 100)
			background(t, func(ctx context.Context) error {
				return Follow(ctx, FollowOptions{Settings: settings, Topic: TopicQueries, OnRecord: func(Record) {}, OnCurrent: func() { records <- true }})
			})
			background(t, func(ctx context.Context) error {
				return FollowFees(ctx, FeesOptions{Settings: settings, OnFee: func(Fee) {}, OnCurrent: func() { fees <- true }})
			})
			receive(t, records)
			receive(t, fees)
			mend := fault(t, broker)
			for quiet, calls := false, 0; !quiet; calls++ {
				if calls > 2 { // one of each may have been under way
					t.Fatal("still called")
				}
				select {
				case <-records:
				case <-fees:
				case <-time.After(7 * time.Second):
					quiet = true
				}
			}
			mend()
			receive(t, records)
			receive(t, fees)
		})
	}
}

func TestFollowFrom(t *testing.T) {
	t.Parallel()
	broker, now := kafkatest.NewEmbedded(t), time.Now()
	for _, age := range []time.Duration{3 * time.Hour, time.Hour} {
		kafkatest.Produce(t, broker, &kgo.Record{Topic: "topic", Timestamp: now.Add(-age), Value: []byte(age.String())})
	}
	ctx, cancel := context.WithCancel(kafkatest.Context(t))
	defer cancel()
	got := ""
	check(t, Follow(ctx, FollowOptions{Settings: settingsFor(t, broker.Addr()), Topic: "topic", From: now.Add(-2 * time.Hour),
		OnRecord: func(record Record) { got += string(record.Value) }, OnCaughtUp: cancel}))
	if got != "1h0m0s" {
		t.Errorf("got %q", got)
	}
}

func TestFollowBlocklist(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	settings, events := settingsFor(t, broker.Addr()), make(chan string, 10)
	background(t, func(ctx context.Context) error {
		return FollowBlocklist(ctx, settings, "env", nil, func(key string, rule *graph.BlockRule) {
			if rule != nil {
				key += " " + rule.Indexer.String()
			}
			events <- key
		})
	})
	indexer := graph.IndexerID{9}
	entry := func(key string, value []byte) *kgo.Record {
		return &kgo.Record{Topic: "gateway_blocklist_env", Key: []byte(key), Value: value}
	}
	kafkatest.Produce(t, broker, entry("bad", []byte(`{"deployment":1}`)),
		entry("a", fmt.Appendf(nil, `{"deployment":"%s","indexer":"%s"}`, graph.DeploymentID{1}, indexer)), entry("a", nil))
	for _, want := range []string{"a " + indexer.String(), "a"} {
		if got := receive(t, events); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func TestTail(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	r := newRollupRig(t, broker, "env")
	r.send(testQuery(0, r.hour(0)), 0)
	r.produce(&kgo.Record{Topic: "gateway_queries_env", Value: []byte{0xff}}, &kgo.Record{Topic: "keys", Value: []byte("a-secret")},
		&kgo.Record{Topic: "gateway_blocklist_env", Key: []byte("k"), Value: []byte("{\n\"block\": 1}")})
	r.start()
	r.await(r.want)
	tail := func(topics ...string) string {
		var out strings.Builder
		check(t, Tail(kafkatest.Context(t), TailOptions{Settings: r.options.Settings, Environment: "env", Topics: topics, Out: &out}))
		return out.String()
	}
	all := tail()
	for _, want := range []string{
		`"record_id":"record-0"`, `"deployment":"` + graph.DeploymentID{3}.String(), `"indexer":"` + graph.IndexerID{1}.String(),
		`"value":"0xff","error":`, `"key":"k","value":{"block":1}`, `"query_count":1`, `"closed_before":`, `"success_count":1`,
	} {
		if !strings.Contains(all, want) {
			t.Errorf("no %s in:\n%s", want, all)
		}
	}
	if named := tail("keys", TopicBlocklist); strings.Contains(all, "a-secret") || !strings.Contains(named, "a-secret") || strings.Count(named, "\n") != 2 {
		t.Errorf("named topics gave:\n%s", named)
	}

	in, out := io.Pipe()
	in.Close()
	if err := Tail(kafkatest.Context(t), TailOptions{Settings: r.options.Settings, Environment: "env", Follow: true, Out: out}); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("with its output closed: %v", err)
	}
}

func TestTailReportsAnUnreachableBroker(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t)
	broker.Stop()
	if err := Tail(kafkatest.Context(t), TailOptions{Settings: settingsFor(t, broker.Addr()), Out: io.Discard}); err == nil {
		t.Error("no error")
	}
	if err := Tail(t.Context(), TailOptions{}); !errors.Is(err, conn.ErrNoBroker) {
		t.Errorf("got %v", err)
	}
}
