package rollups

import (
	"fmt"
	"math"
	"os"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/proto"

	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/conn"
	"graphgateway/kafka/internal/wire"
)

// written returns the queries, the wei and the attempts that the three topics hold.
func written(t *testing.T, options Options) (sums [3]string) {
	read := func(topic string, message proto.Message) {
		r := must(cluster.NewReader(options.Settings, topic, options.Logger))
		defer r.Close()
		ends := must(r.Ends(t.Context()))
		r.Seek(nil)
		check(t, r.ReadTo(kafkatest.Context(t), ends, func(record cluster.Record) {
			check(t, proto.UnmarshalOptions{Merge: true}.Unmarshal(record.Value, message))
		}))
	}
	clients, fees, qos := &gatewaypb.ClientFeesHourly{}, &gatewaypb.IndexerFeesHourly{}, &gatewaypb.IndexerQosHourly{}
	read(options.ClientFees, clients)
	read(options.IndexerFees, fees)
	read(options.IndexerQoS, qos)
	for _, row := range clients.Aggregations {
		sums[0] += fmt.Sprint(row.QueryCount, " for ", row.FeeWei)
	}
	for _, row := range fees.Aggregations {
		sums[1] += row.FeeWei
	}
	for _, row := range qos.Aggregations {
		sums[2] += fmt.Sprint(row.SuccessCount + row.FailureCount)
	}
	return sums
}

func TestAFencedTermWritesNothing(t *testing.T) {
	t.Parallel()
	broker, ctx := kafkatest.NewEmbedded(t), kafkatest.Context(t)
	options := Options{
		Settings: settingsFor(t, broker.Addr()), Interval: 10 * time.Millisecond, Logger: cluster.OrDiscard(nil), Metrics: NewMetrics(nil),
		ID: "rollups", Queries: "queries", ClientFees: "clients", IndexerFees: "fees", IndexerQoS: "qos",
	}
	send := func() {
		value := must(proto.Marshal(testQuery()))
		kafkatest.Produce(t, broker, &kgo.Record{Topic: options.Queries, Timestamp: time.Now().Add(-24 * time.Hour), Value: value})
	}
	check(t, createRollupTopics(ctx, options))
	send()
	wrote, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- runTerm(ctx, options, sync.OnceFunc(func() { close(wrote) })) }() // a leader that never learns it was replaced
	select {
	case <-wrote:
	case err := <-ended:
		t.Fatal(err)
	}
	successor := must(newRollupWriter(ctx, options))
	defer successor.close()
	send()
	if err := <-ended; !strings.Contains(err.Error(), "writing rollups") {
		t.Fatal(err)
	}
	want := [3]string{"1 for 14", "14", "2"}
	if got := written(t, options); got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestIndexerFeesSample(t *testing.T) {
	message, fees, err := wire.DecodeIndexerFees(must(os.ReadFile("../../testdata/indexer_fees_v1.bin")))
	check(t, err)
	hour := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	if len(fees) != 1 || fees[0].Value.String() != "1000000000000000001" || !fees[0].Time.Equal(hour) || fees[0].Indexer[0] != 'i' {
		t.Errorf("fees: %+v", fees)
	}
	covered := must(decodeCoverage(message.Coverage))
	if !covered.closedBefore.Equal(hour.Add(time.Hour)) || !reflect.DeepEqual([]cluster.Offsets{covered.end, covered.resume}, []cluster.Offsets{{2: 90}, {2: 70}}) {
		t.Errorf("coverage: %+v", covered)
	}
}

func TestDedupWindow(t *testing.T) {
	d, window := newDedup(), dedupWindow(math.MaxInt16)
	for offset := range 3 * window {
		if d.repeats(fmt.Sprint(offset), cluster.Record{Offset: offset}, window) {
			t.Fatalf("%d is no repeat", offset)
		}
	}
	if len(d.seen) > minDedupPerPartition+1 {
		t.Errorf("%d ids are kept", len(d.seen))
	}
	next := 3 * window
	if !d.repeats(fmt.Sprint(next-window), cluster.Record{Offset: next}, window) {
		t.Error("a repeat at the window's edge passed")
	}
	if d.repeats(fmt.Sprint(next-window-1), cluster.Record{Offset: next + 1}, window) {
		t.Error("an id outside the window is remembered")
	}
}

func TestRollupsCloseAnHourByTheClock(t *testing.T) {
	options := Options{CloseDelay: 2 * time.Minute}
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	if got := options.closable(noon.Add(119 * time.Second)); !got.Equal(noon.Add(-time.Hour)) {
		t.Errorf("before the delay has passed, hours before %v close", got)
	}
	if got := options.closable(noon.Add(120 * time.Second)); !got.Equal(noon) {
		t.Errorf("after the delay, hours before %v close", got)
	}
}

// BenchmarkRollUp measures decoding, dropping repeats and summing. With more
// records than the window it also shows the memory that their ids take.
func BenchmarkRollUp(b *testing.B) {
	totals, query := newHourTotals(), testQuery()
	rest := newRemainder(&cluster.Reader{}, coverage{}, Options{Logger: cluster.OrDiscard(nil), Metrics: NewMetrics(nil)}, totals.add)
	var record cluster.Record
	for b.Loop() {
		record.Offset++
		query.RecordId = strconv.FormatInt(record.Offset, 10)
		record.Value = must(proto.MarshalOptions{}.MarshalAppend(record.Value[:0], query))
		rest.take(record)
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "MiB-live")
	runtime.KeepAlive(rest)
}

// testQuery has two attempts, which are owed 7 wei each.
func testQuery() *gatewaypb.ClientQuery {
	attempt := &gatewaypb.IndexerQuery{Indexer: make([]byte, 20), Deployment: make([]byte, 32), Allocation: make([]byte, 20), FeeWei: "7"}
	return &gatewaypb.ClientQuery{ReceiptSigner: make([]byte, 20), IndexerQueries: []*gatewaypb.IndexerQuery{attempt, attempt}}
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
