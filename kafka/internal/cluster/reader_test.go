package cluster

import (
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/conn"
)

// After compaction or retention there may be no record at the last offsets.
func TestReaderPassesEmptiedOffsets(t *testing.T) {
	t.Parallel()
	broker := kafkatest.NewEmbedded(t, kfake.SeedTopics(1, "keys"))
	kafkatest.Produce(t, broker, &kgo.Record{Topic: "keys"}, &kgo.Record{Topic: "keys"}, &kgo.Record{Topic: "keys"})
	r := must(NewReader(settingsFor(t, broker.Addr()), "keys", OrDiscard(nil)))
	defer r.Close()
	ctx := kafkatest.Context(t)
	must(r.Ends(ctx))
	wantSkip := func(state string, want int64) {
		t.Helper()
		r.Next = Offsets{0: 1}
		check(t, r.skipGap(ctx, 0, 3))
		if r.Next[0] != want {
			t.Errorf("%s: went on to %d, want %d", state, r.Next[0], want)
		}
	}
	wantSkip("records present", 1)

	// Kafka's cleaner keeps the last batch without its records; kfake's does not get there.
	emptied := (&kmsg.RecordBatch{FirstOffset: 1, Length: 49, Magic: 2, LastOffsetDelta: 1, ProducerID: -1}).AppendTo(nil)
	binary.BigEndian.PutUint32(emptied[17:], crc32.Checksum(emptied[21:], crc32.MakeTable(crc32.Castagnoli)))
	broker.Cluster.ControlKey(int16(kmsg.Fetch), func(request kmsg.Request) (kmsg.Response, error, bool) {
		response := request.ResponseKind().(*kmsg.FetchResponse)
		response.Topics = []kmsg.FetchResponseTopic{{Partitions: []kmsg.FetchResponseTopicPartition{{HighWatermark: 3, LastStableOffset: 3, RecordBatches: emptied}}}}
		return response, nil, true
	})
	wantSkip("compacted", 3)

	check(t, broker.Cluster.DeleteRecords("keys", 0, 3))
	r.Next = nil
	r.Seek(nil)
	check(t, r.ReadTo(ctx, Offsets{0: 3}, func(record Record) { t.Errorf("got %+v", record) }))
}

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

func settingsFor(t testing.TB, addr string) conn.Settings {
	t.Helper()
	settings, _, err := conn.ParseSettings(map[string]string{"bootstrap.servers": addr})
	check(t, err)
	return settings
}
