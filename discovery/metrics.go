package discovery

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct{ reads, changes, rereads, probes refreshMetrics }

// refreshMetrics are those of one kind of refresh.
type refreshMetrics struct {
	duration prometheus.Observer
	failures prometheus.Counter
}

func (m refreshMetrics) observe(started time.Time, err error) {
	m.duration.Observe(time.Since(started).Seconds())
	if err != nil {
		m.failures.Inc()
	}
}

func newMetrics(registerer prometheus.Registerer, snapshot func() *Snapshot) *metrics {
	factory := promauto.With(registerer)
	gauge := func(name, help string, read func(*Snapshot) float64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 {
			if s := snapshot(); s != nil {
				return read(s)
			}
			return 0
		})
	}
	gauge("gw_discovery_subgraphs", "Published subgraphs.",
		func(s *Snapshot) float64 { return float64(len(s.catalog.subgraphs)) })
	gauge("gw_discovery_deployments", "Known deployments.",
		func(s *Snapshot) float64 { return float64(len(s.catalog.deployments)) })
	gauge("gw_discovery_indexers", "Known indexers.",
		func(s *Snapshot) float64 { return float64(len(s.indexers)) })
	gauge("gw_discovery_usable_indexers", "Indexers that are not excluded as a whole.", func(s *Snapshot) (usable float64) {
		for _, indexer := range s.indexers {
			if indexer.Excluded == nil {
				usable++
			}
		}
		return usable
	})
	gauge("gw_discovery_pairs", "Indexer-deployment pairs.",
		func(s *Snapshot) float64 { _, all := s.countPairs(); return float64(all) })
	gauge("gw_discovery_usable_pairs", "Indexer-deployment pairs that are not excluded.",
		func(s *Snapshot) float64 { usable, _ := s.countPairs(); return float64(usable) })
	gauge("gw_discovery_snapshot_age_seconds", "Age of the network subgraph's block in use; 0 if there is none.",
		(*Snapshot).ageSeconds)

	duration := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "gw_discovery_refresh_duration_seconds",
		Help:    "Time of a read of the whole topology, of its changes or of one indexer's allocations, or a probe.",
		Buckets: prometheus.ExponentialBuckets(0.01, 3, 9),
	}, []string{"kind"})
	failures := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "gw_discovery_refresh_failures_total", Help: "Refreshes that failed.",
	}, []string{"kind"})
	of := func(kind string) refreshMetrics {
		return refreshMetrics{duration.WithLabelValues(kind), failures.WithLabelValues(kind)}
	}
	return &metrics{reads: of("topology"), changes: of("changes"), rereads: of("allocations"), probes: of("probe")}
}

func (s *Snapshot) ageSeconds() float64 {
	if s.catalog.block.Time.IsZero() {
		return 0
	}
	return max(0, time.Since(s.catalog.block.Time).Seconds())
}

func (s *Snapshot) countPairs() (usable, all int) {
	for d := range s.AllOffered() {
		all += len(d.Indexings)
		for _, x := range d.Indexings {
			if x.Excluded == nil {
				usable++
			}
		}
	}
	return usable, all
}
