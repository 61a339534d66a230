package monotonic

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/redisconn"
	"graphgateway/internal/testkit/redistest"
)

func TestSampleMessage(t *testing.T) {
	sample, err := os.ReadFile("testdata/floors_v1.json")
	if err != nil {
		t.Fatal(err)
	}
	deployment, _ := graph.ParseDeploymentID("Qmc2CbqucMvaS4GFvt2QUZWvRwSZ3K5ipeGvbC6UUBf616")
	want := map[key]floor{{[16]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}, deployment}: {21e6, 1798116000500, 1798116000000}}
	got := map[key]floor{}
	if !decode(sample, func(k key, f floor) { got[k] = f }) || !maps.Equal(got, want) || !bytes.Equal(encode(want), bytes.TrimSpace(sample)) {
		t.Errorf("decoded %v, and encoded %s", got, encode(want))
	}
	for good, bad := range map[string]string{"0f10": "0f", "Qmc": "Qm", "21000000": "-1", "1798116000500": "1", "00500": "00500000000", "]": ""} {
		if decode(bytes.Replace(sample, []byte(good), []byte(bad), 1), func(key, floor) { t.Errorf("took a floor with %q for %q", bad, good) }) {
			t.Errorf("%q for %q went unnoticed", bad, good)
		}
	}
}

func TestLoweringBeatsWhatItUndidWhateverTheClocks(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var replicas [3]floor
	for step := range 10_000 {
		f, now := &replicas[random.IntN(3)], time.UnixMilli(int64(step+random.IntN(500)))
		switch before := *f; random.IntN(4) {
		case 0:
			if *f = f.lowered(f.block/2, now); f.merged(before) != *f || before.merged(*f) != *f {
				t.Fatalf("%v came back over %v", before, *f)
			}
		case 1:
			other := replicas[random.IntN(3)]
			*f = f.merged(other)
			if *f != other.merged(before) || f.block < before.block && other.loweredAt <= before.loweredAt {
				t.Fatalf("%v and %v made %v", before, other, *f)
			}
		default:
			*f = f.raised(f.block+random.Uint64N(5), now)
		}
	}
}

func TestTableForgetsTheLeastUsed(t *testing.T) {
	floors := newTable(2, true)
	for _, account := range []byte{1, 2, 1, 3} {
		floors.raise(key{account: [16]byte{account}}, 10, nil, time.Now())
	}
	kept := floors.takeUnshared(10)
	if _, ok := kept[key{account: [16]byte{2}}]; ok || len(kept) != 2 || len(floors.entries) != 2 {
		t.Errorf("kept %v", kept)
	}
}

func TestFloorsOfAnOutageAreSharedAfterIt(t *testing.T) {
	server := redistest.Start(t)
	replica := func() *sharer {
		client, err := redisconn.OpenOn(server.URL(), redistest.Dial)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = client.Close() })
		return newSharer(newTable(maxFloors, true), Options{Redis: client})
	}
	writer, reader := replica(), replica()
	const count = 3*floorsPerWrite + 1
	for i := range count {
		writer.floors.raise(key{account: [16]byte{byte(i), byte(i >> 8)}}, 10, nil, time.Now())
	}
	server.Kill()
	if writer.exchange(t.Context()) == nil {
		t.Fatal("an exchange needed no Redis")
	}
	server.Restart()
	for _, s := range []*sharer{writer, reader} {
		if err := s.exchange(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	if len(reader.floors.entries) != count || len(reader.floors.unshared) != 0 {
		t.Errorf("the reader has %d floors of %d, and would echo %d", len(reader.floors.entries), count, len(reader.floors.unshared))
	}
}
