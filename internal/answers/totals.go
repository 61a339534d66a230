package answers

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/auth"
	"graphgateway/internal/dispatch"
)

var statuses = [...]dispatch.CacheStatus{dispatch.CacheHit, dispatch.CacheMerged, dispatch.CacheMiss, dispatch.CacheBypass}

type counts struct {
	requests [len(statuses)]atomic.Uint64
	saved    atomic.Uint64 // auth.USD
}

func (c *counts) add(status dispatch.CacheStatus) {
	c.requests[slices.Index(statuses[:], status)].Add(1)
}

// Totals count from the start of the process.
type Totals struct {
	Hits, Merged, Misses, Bypassed uint64
	// SavedUSD is what the reused answers' searches had cost when they were answered.
	SavedUSD float64
	Bytes    int64 // held now
}

// Totals returns the counts so far.
func (s *Service) Totals() Totals {
	n := &s.counts.requests
	totals := Totals{n[0].Load(), n[1].Load(), n[2].Load(), n[3].Load(), auth.USD(s.counts.saved.Load()).Float(), 0}
	for i := range s.shards {
		totals.Bytes += s.shards[i].used()
	}
	return totals
}

func (s *Service) register(registry prometheus.Registerer) {
	with := promauto.With(registry)
	for i, status := range statuses {
		with.NewCounterFunc(prometheus.CounterOpts{
			Name: "gw_cache_requests_total", Help: "Queries, by their graph-cache header.", ConstLabels: prometheus.Labels{"status": string(status)},
		}, func() float64 { return float64(s.counts.requests[i].Load()) })
	}
	with.NewCounterFunc(prometheus.CounterOpts{Name: "gw_cache_saved_usd_total", Help: "Fees that reused answers would have cost, in USD."},
		func() float64 { return s.Totals().SavedUSD })
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_cache_bytes", Help: "Memory of the cached answers."},
		func() float64 { return float64(s.Totals().Bytes) })
}
