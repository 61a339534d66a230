//go:build unix

package discovery

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// replay answers each query as the world first did, so that the world's own
// work is not measured.
type replay struct {
	world *world
	pages map[string][]byte
}

func (r *replay) RoundTrip(request *http.Request) (*http.Response, error) {
	query := must(io.ReadAll(request.Body))
	if r.pages[string(query)] == nil {
		request.Body = io.NopCloser(bytes.NewReader(query))
		r.pages[string(query)] = must(io.ReadAll(must(r.world.RoundTrip(request)).Body))
	}
	return stream(http.StatusOK, bytes.NewReader(r.pages[string(query)])), nil
}

// BenchmarkNetwork runs on the real network's size, and on ten times that.
func BenchmarkNetwork(b *testing.B) {
	for _, scale := range []int{1, 10} {
		b.Run(fmt.Sprintf("%dx", scale), func(b *testing.B) {
			s := mustNew(b, worldOfScale(scale))
			refreshTopology(b, s)
			refreshTopology(b, s) // its first page names the last block
			b.Run("publish-probe", func(b *testing.B) { benchmarkPublish(b, s) })
			b.Run("resolve", func(b *testing.B) { benchmarkResolve(b, s.current) })
			b.Run("amend", func(b *testing.B) { benchmarkAmend(b, s) })
			b.Run("refresh", func(b *testing.B) { benchmarkRefresh(b, s) })
		})
	}
}

func worldOfScale(scale int) Options {
	w, subgraphs := newWorld(), 16_000*scale
	for i := 1; i < subgraphs; i++ {
		if i <= 10_000*scale {
			w.publish(i, dep(subgraphs+i), dep(i))
		} else {
			w.publish(i, dep(i))
		}
	}
	for i := range 100 * scale {
		x := w.addIndexer(fmt.Sprint("indexer", i))
		for n := range 125 {
			w.allocate(x, dep((n*100*scale+i)/3), "1000000000000000000000")
		}
	}
	opts := w.options()
	opts.TrustedClient, opts.Logger, opts.MaxLag = &http.Client{Transport: &replay{w, map[string][]byte{}}}, nil, time.Hour
	return opts
}

// refreshTopology installs under a context that has ended, so that no probe starts.
func refreshTopology(b *testing.B, s *Service) *topology.Topology {
	ended, cancel := context.WithCancel(b.Context())
	cancel()
	read := must(s.trusted.Read(b.Context(), true))
	s.install(ended, read)
	s.workers.Wait()
	return &read.Topology
}

// measure adds CPU time, which a busy machine distorts less than the wall clock.
func measure(b *testing.B, operation func()) {
	cpu := func() float64 {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return float64(usage.Utime.Nano() + usage.Stime.Nano())
	}
	b.ReportAllocs()
	before := cpu()
	for b.Loop() {
		operation()
	}
	b.ReportMetric((cpu()-before)/float64(b.N), "cpu-ns/op")
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// benchmarkRefresh pages through the network subgraph and installs it. It leaves
// s empty.
func benchmarkRefresh(b *testing.B, s *Service) {
	measure(b, func() { refreshTopology(b, s) })
	dir := b.TempDir()
	if err := saveTopology(dir, "", refreshTopology(b, s)); err != nil {
		b.Fatal(err)
	}
	b.ReportMetric(float64(must(os.Stat(filepath.Join(dir, savedName))).Size())/1e6, "saved-MB")
	with := liveHeap()
	s.current, s.members = emptySnapshot(&catalog{}), nil
	b.ReportMetric((with-liveHeap())/1e6, "live-MB")
	runtime.KeepAlive(s)
}

// benchmarkAmend applies one subgraph's deprecation.
func benchmarkAmend(b *testing.B, s *Service) {
	u := &topology.Update{Retired: []graph.SubgraphID{sub(0)}}
	measure(b, func() { s.install(b.Context(), u) })
}

// benchmarkPublish publishes the probe of an indexer with 125 deployments.
func benchmarkPublish(b *testing.B, s *Service) {
	m := s.members[s.current.indexers[0].ID]
	found := &report{offer: m.offer, progress: make([]progress, len(m.offer.pairs))}
	for i := range found.progress {
		found.progress[i] = progress{status: reported, latest: 1000, at: time.Now()}
	}
	measure(b, func() { s.redraw(m, found) })
}

// benchmarkResolve looks up a subgraph and its newest deployment.
func benchmarkResolve(b *testing.B, snapshot *Snapshot) {
	subgraphs, i := slices.Collect(snapshot.Subgraphs()), 0
	measure(b, func() {
		i = (i + 7919) % len(subgraphs)
		if snapshot.Deployment(snapshot.Subgraph(subgraphs[i].ID).Versions[0]) == nil {
			b.Fatal("a version is missing")
		}
	})
}
