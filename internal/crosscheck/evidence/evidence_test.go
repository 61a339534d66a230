package evidence

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"graphgateway/graph"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/kafka"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var manager = graph.Address{0xd1}

// record has two indexers and an own node against a blamed one.
func record(deployment, blamed byte, second int, wrong string) *Record {
	r := &Record{
		Time: time.Unix(1_790_000_000+int64(second), 0), Deployment: graph.DeploymentID{deployment}, Chain: "mainnet", Block: 7,
		Request: []byte(`{"query": "{ swaps(block: {number: 7}) { id } }"}`), Path: "data.swaps[0]",
	}
	for _, indexer := range []byte{blamed, 201, 202} {
		body := []byte(`{"data":{"swaps":[{"id":"é"}]}}`)
		if indexer == blamed {
			body = []byte(wrong)
		}
		key := must(graph.ParseSigningKey(graph.Keccak256([]byte{indexer}).String()))
		attestation := must(graph.NewAttestationDomain(42161, manager).Attest(key, r.Deployment, graph.Keccak256(r.Request), graph.Keccak256(body)))
		r.Answers = append(r.Answers, Answer{graph.IndexerID{indexer}, graph.AllocationID(key.Address()), body, &attestation, indexer == blamed})
	}
	r.Answers = append(r.Answers, Answer{Indexer: graph.IndexerID{203}, Body: r.Answers[1].Body})
	return r
}

func sample() *Record { return record(1, 1, 0, `{"data":{"swaps":[]}}`) }

func newStore(t *testing.T) (*Store, string) {
	dir := filepath.Join(t.TempDir(), "data[1]")
	return NewStore(Options{DataDir: dir, ChainID: 42161, DisputeManager: manager}), dir
}

func wantKept(t *testing.T, got *File, r *Record) {
	t.Helper()
	want := r.file()
	if want.ChainID, want.DisputeManager = 42161, manager; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestBytesStayBytesAndEqualBodiesAreKeptOnce(t *testing.T) {
	store, dir := newStore(t)
	if _, err := os.Stat(dir); err == nil || len(must(List(dir))) != 0 {
		t.Error("an empty store touched the disk")
	}
	r := record(1, 1, 0, "\xff\x00 not JSON\r\n")
	r.Path = "data.\xff\x1b[2J" + strings.Repeat("x", 1<<20)
	store.Keep(r)
	store.Keep(r)
	f := must(Read(Path(dir, r.ID())))
	wantKept(t, f, r)
	if !bytes.Equal(f.Statements[0].Response.Bytes, r.Answers[0].Body) || len(must(List(dir))) != 1 {
		t.Errorf("got %q in %d files", f.Statements[0].Response.Bytes, len(must(List(dir))))
	}
	if n := bytes.Count(must(os.ReadFile(Path(dir, r.ID()))), r.Answers[1].Body); n != 1 {
		t.Errorf("the majority's answer is stored %d times", n)
	}
}

func TestVersion1Opens(t *testing.T) {
	wantKept(t, must(Read("testdata/file-v1.pb")), sample())
	abridged := must(Read("testdata/kafka-abridged-v1.pb"))
	if abridged.ID() != large().ID() || abridged.Request.Missing() || !abridged.Statements[0].Response.Missing() || abridged.Statements[1].Response.Missing() {
		t.Errorf("got %+v", abridged)
	}
}

func TestNoDamageGoesUnnoticed(t *testing.T) {
	whole := must(os.ReadFile("testdata/file-v1.pb"))
	want := must(decode(whole))
	for i := range whole {
		flipped := slices.Clone(whole)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, whole[:i]} {
			f, err := decode(damaged)
			if err != nil || f.ChainID != want.ChainID || f.DisputeManager != want.DisputeManager { // no signature holds in another domain
				continue
			}
			if !f.Request.Missing() && !slices.ContainsFunc(f.Statements, func(s Statement) bool { return s.Response.Missing() }) {
				wantKept(t, f, sample())
			}
		}
	}
	whole[1] = 2
	if _, err := decode(whole); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version: %v", err)
	}
}

func TestAFloodPushesOutOnlyItsOwn(t *testing.T) {
	for name, flood := range map[string]func(i int) *Record{
		"one deployment": func(i int) *Record { return record(9, byte(10+i), 10+i, "x") },
		"one indexer":    func(i int) *Record { return record(byte(10+i), 9, 10+i, "x") },
		"large answers":  func(i int) *Record { return record(byte(10+i), byte(10+i), 10+i, strings.Repeat("x", 40_000)) },
		"one against an indexer of other disputes": func(i int) *Record {
			r := record(byte(10+i), 9, 10+i, "x")
			r.Answers, r.Answers[0].Blamed, r.Answers[1].Indexer = r.Answers[:2], false, graph.IndexerID{1}
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			store, dir := newStore(t)
			store.maxRecords, store.maxBytes = 8, 100_000
			others := []*Record{record(1, 1, 0, "a"), record(1, 2, 1, "b"), record(2, 1, 2, "c")}
			for _, r := range others {
				store.Keep(r)
			}
			for i := range 20 {
				store.Keep(flood(i))
			}
			for _, r := range append(others, flood(19)) {
				wantKept(t, must(Read(Path(dir, r.ID()))), r)
			}
			entries, size := must(List(dir)), int64(0)
			for _, e := range entries {
				size += e.Bytes
			}
			if evicted := testutil.ToFloat64(store.evicted); len(entries) > 8 || size > 100_000 || int(evicted) != 23-len(entries) {
				t.Errorf("%d records of %d bytes, and %v evicted", len(entries), size, evicted)
			}
		})
	}
}

func TestReadersSeeWholeRecordsBesideWriters(t *testing.T) {
	store, dir := newStore(t)
	store.maxRecords = 3
	store.Keep(sample())
	draft := Path(dir, ID{}) + ".new"
	must(0, os.WriteFile(draft, []byte("torn"), 0o600))
	var group sync.WaitGroup
	for i := range 12 {
		group.Go(func() {
			store.Keep(record(1, 1, i, "x"))
			for _, e := range must(List(dir)) {
				if e.Err != nil {
					t.Error(e.Err)
				}
			}
		})
	}
	group.Wait()
	if files := must(os.ReadDir(Dir(dir))); len(files) != 3 {
		t.Errorf("the folder holds %v", files)
	}
}

func large() *Record { return record(1, 1, 1, strings.Repeat("x", 8<<20)) }

func TestKafkaGetsEveryRecordEvenIfLargeOrTheDiskFails(t *testing.T) {
	settings, _, err := kafka.ParseSettings(map[string]string{"bootstrap.servers": kafkatest.NewEmbedded(t).Addr()})
	exporter := must(kafka.NewExporter(kafka.ExporterOptions{Settings: must(settings, err), Environment: "env"}))
	var log, tail bytes.Buffer
	store := NewStore(Options{
		DataDir: "evidence_test.go", Exporter: exporter, ChainID: 42161, DisputeManager: manager, Log: slog.New(slog.NewTextHandler(&log, nil)),
	})
	nearLimit := record(1, 1, 2, strings.Repeat("x", maxExportBytes-2000))
	store.Keep(sample())
	store.Keep(large())
	store.Keep(nearLimit)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must(0, exporter.Close(ctx))
	if testutil.ToFloat64(store.failed) != 3 || testutil.ToFloat64(store.abridged) != 1 || !strings.Contains(log.String(), "not a directory") {
		t.Errorf("the failures are not all counted and logged:\n%s", &log)
	}

	must(0, kafka.Tail(ctx, kafka.TailOptions{Settings: settings, Environment: "env", Out: &tail}))
	if want := fmt.Sprintf(`"texts":[%q,`, sample().Request); strings.Count(tail.String(), want) != 3 {
		t.Errorf("tail prints no %s: %.2000s", want, &tail)
	}
	values := map[string][]byte{}
	must(0, kafka.Follow(ctx, kafka.FollowOptions{
		Settings: settings, Topic: "gateway_disagreements_env", OnCaughtUp: cancel, OnRecord: func(r kafka.Record) { values[string(r.Key)] = r.Value },
	}))
	wantKept(t, must(decode(values[nearLimit.ID().String()])), nearLimit)
	for name, r := range map[string]*Record{"file-v1.pb": sample(), "kafka-abridged-v1.pb": large()} {
		if !bytes.Equal(values[r.ID().String()], must(os.ReadFile("testdata/"+name))) {
			t.Errorf("Kafka's value is not that of %s", name)
		}
	}
}
