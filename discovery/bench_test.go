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
	"testing"
	"time"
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
		r.pages[string(query)] = must(io.ReadAll(must(r.world.RoundTrip(request)).Body)) //nolint:bodyclose // in memory
	}
	return stream(http.StatusOK, bytes.NewReader(r.pages[string(query)])), nil
}

// atScales runs a benchmark on the real network's size and on ten times that.
// Its refresh installs under a context that has ended, so no probe starts.
func atScales(b *testing.B, bench func(b *testing.B, s *Service, refresh func() *topology)) {
	for _, scale := range []int{1, 10} {
		b.Run(fmt.Sprintf("%dx", scale), func(b *testing.B) {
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
			s := mustNew(b, opts)
			ended, cancel := context.WithCancel(b.Context())
			cancel()
			refresh := func() *topology {
				read := must(s.trusted.readAll(b.Context()))
				s.install(ended, read)
				return read
			}
			refresh()
			refresh() // the first page now names the last block
			s.workers.Wait()
			b.ReportAllocs()
			bench(b, s, refresh)
		})
	}
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkTopologyRefresh pages through the network subgraph and installs it.
func BenchmarkTopologyRefresh(b *testing.B) {
	atScales(b, func(b *testing.B, s *Service, refresh func() *topology) {
		for b.Loop() {
			refresh()
		}
		dir := b.TempDir()
		if err := saveTopology(dir, "", refresh()); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(must(os.Stat(filepath.Join(dir, savedName))).Size())/1e6, "saved-MB")
		with := liveHeap()
		s.current, s.members = nil, nil
		b.ReportMetric((with-liveHeap())/1e6, "live-MB")
		runtime.KeepAlive(s)
	})
}

// BenchmarkPublishProbe publishes the probe of an indexer with 125 deployments.
func BenchmarkPublishProbe(b *testing.B) {
	atScales(b, func(b *testing.B, s *Service, _ func() *topology) {
		m := s.members[s.current.indexers[0].ID]
		found := &report{offer: m.offer, progress: make([]progress, len(m.offer.pairs))}
		for i := range found.progress {
			found.progress[i] = progress{status: reported, latest: 1000, at: time.Now()}
		}
		for b.Loop() {
			s.redraw(m, found)
		}
	})
}

// BenchmarkResolve looks up a subgraph and its newest deployment.
func BenchmarkResolve(b *testing.B) {
	atScales(b, func(b *testing.B, s *Service, _ func() *topology) {
		subgraphs := s.current.catalog.subgraphs
		for i := 0; b.Loop(); i = (i + 7919) % len(subgraphs) {
			if s.current.Deployment(s.current.Subgraph(subgraphs[i].ID).Versions[0]) == nil {
				b.Fatal("a version is missing")
			}
		}
	})
}
