package discovery

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// dataDirWith returns a new directory with one file.
func dataDirWith(t *testing.T, name string, content []byte) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestRestartServesWhileTrustedIndexersHang(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a", dep(0)), w.options()
		opts.DataDir = filepath.Join(t.TempDir(), "data")
		first := mustNew(t, opts)
		run(t, first.Run)()
		equal(t, "directory mode", must(os.Stat(opts.DataDir)).Mode().Perm(), 0o700)
		equal(t, "file mode", must(os.Stat(filepath.Join(opts.DataDir, savedName))).Mode().Perm(), 0o600)
		equal(t, "files", len(must(os.ReadDir(opts.DataDir))), 1)

		w.setHook("trusted-a", hang)
		x.latest, opts.ChainAliases = 2000, map[string]string{"mainnet": "ethereum"}
		s := start(t, opts)
		pair := wantPair(t, s, x.id, dep(0), usable)
		equal(t, "latest block", pair.LatestBlock, 2000)
		equal(t, "allocation", pair.Allocation, pairOf(t, first, x.id, dep(0)).Allocation)
		equal(t, "chain under the new settings", s.Snapshot().Deployment(dep(0)).Chain, "ethereum")
	})
}

func TestTopologyIsNotSavedAtEveryRead(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		opts := w.options()
		opts.DataDir = t.TempDir()
		start(t, opts)
		w.edit(func() { w.block = 200 })
		pass(time.Hour - time.Second)
		equal(t, "saved block", must(loadTopology(opts.DataDir, "")).Block.Number, 100)
		pass(time.Second)
		equal(t, "saved block", must(loadTopology(opts.DataDir, "")).Block.Number, 200)
	})
}

func sampleTopology() []byte { return must(os.ReadFile("testdata/topology-v2.bin")) }

func TestSampleTopologiesOpen(t *testing.T) {
	for _, name := range []string{"topology-v1.bin", "topology-v2.bin"} {
		t.Run(name, func(t *testing.T) { checkSample(t, must(os.ReadFile(filepath.Join("testdata", name)))) })
	}
}

func TestALargeTopologyIsSavedWhole(t *testing.T) {
	dir := t.TempDir()
	equal(t, "saving", saveTopology(dir, "large", largeTopology()), nil)
	equal(t, "loaded as saved", reflect.DeepEqual(must(loadTopology(dir, "large")), largeTopology()), true)
}

func checkSample(t *testing.T, sample []byte) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a"), w.options()
		opts.DataDir, opts.NetworkName = dataDirWith(t, savedName, sample), "sample"
		w.setHook("trusted-a", hang)
		s := start(t, opts)
		sameList(t, "versions", s.Snapshot().Subgraph(sub(1)).Versions, dep(2), dep(1))
		equal(t, "start block", s.Snapshot().Deployment(dep(2)).StartBlock, 7)
		pair := wantPair(t, s, x.id, dep(2), usable)
		equal(t, "stake", pair.Indexer.Stake.String(), "100000000000000000000000")
		equal(t, "allocation", pair.Allocation, w.allocate(x, dep(2), "1"))
	})
}

func TestASavedTopologyOfDeadIndexersWaitsForTheNetwork(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("b", dep(0)), w.options()
		opts.DataDir, opts.NetworkName = dataDirWith(t, savedName, sampleTopology()), "sample"
		w.setHook("trusted-a", slow(time.Second))
		s := start(t, opts)
		equal(t, "snapshot", s.Snapshot(), nil)
		pass(2 * time.Second)
		wantPair(t, s, x.id, dep(0), usable)
	})
}

func TestABadDataDirOnlyWarns(t *testing.T) {
	sample := sampleTopology()
	for want, dir := range map[string]string{
		"is damaged":         dataDirWith(t, savedName, sample[:len(sample)-9]),
		"not in a format":    dataDirWith(t, savedName, bytes.Replace(sample, []byte("topology 2"), []byte("topology 9"), 1)),
		"is of network":      dataDirWith(t, savedName, sample),
		"could not save the": filepath.Join(dataDirWith(t, "file", nil), "file"),
	} {
		t.Run(want, func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				x, opts := w.addIndexer("b", dep(0)), w.options()
				opts.DataDir = dir
				wantPair(t, start(t, opts), x.id, dep(0), usable)
				contains(t, w.logged(), want)
			})
		})
	}
}
