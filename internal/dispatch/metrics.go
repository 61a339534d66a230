package dispatch

import (
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/chain"
)

type metrics struct {
	ok, err, fees, paymentRefusals, panics prometheus.Counter

	duration prometheus.Histogram
	meanFees prometheus.Gauge
	failures *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer, routes *routes, chains *chain.Set) *metrics {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	if registry != nil {
		registry.MustRegister(stateCollector{routes, chains})
	}
	return &metrics{
		ok:              counter("gw_client_query_ok", "Client queries answered."),
		err:             counter("gw_client_query_err", "Client queries failed, without those refused for their key or id."),
		fees:            counter("gw_fees_usd_total", "Value of all receipts sent, in USD."),
		paymentRefusals: counter("gw_payment_refusals_total", "Receipts refused for the gateway's escrow or signer."),
		panics:          counter("gw_query_panics_total", "Panics recovered while dispatching a query."),
		duration: with.NewHistogram(prometheus.HistogramOpts{
			Name: "gw_client_query_duration", Help: "Time to a client's answer or error, in seconds.",
		}),
		meanFees: with.NewGauge(prometheus.GaugeOpts{Name: "gw_avg_query_fees", Help: "Mean fees per paid query, in USD."}),
		failures: with.NewCounterVec(prometheus.CounterOpts{
			Name: "gw_indexer_failures_total", Help: "Indexer requests without a usable answer.",
		}, []string{"reason"}),
	}
}

func (m *metrics) countQuery(ok bool, took time.Duration) {
	if ok {
		m.ok.Inc()
	} else {
		m.err.Inc()
	}
	m.duration.Observe(took.Seconds())
}

var attemptBucketsMs = [...]float64{5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10000}

// attemptCounts are one pair's metrics. They live in the pair, where they cost a
// twentieth of labelled collectors and disappear with it.
type attemptCounts struct {
	ok, err uint32
	sumMs   float64
	buckets [len(attemptBucketsMs)]uint32 // cumulative
}

func (c *attemptCounts) add(ok bool, latency time.Duration) {
	if c.ok+c.err == math.MaxUint32 {
		*c = attemptCounts{} // to Prometheus, a restart
	}
	if ok {
		c.ok++
	} else {
		c.err++
	}
	ms := milliseconds(latency)
	c.sumMs += ms
	for i, bound := range attemptBucketsMs {
		if ms <= bound {
			c.buckets[i]++
		}
	}
}

var (
	pairLabels      = []string{"deployment", "indexer"}
	attemptsOK      = prometheus.NewDesc("gw_indexer_query_ok", "Indexer requests answered.", pairLabels, nil)
	attemptsErr     = prometheus.NewDesc("gw_indexer_query_err", "Indexer requests failed.", pairLabels, nil)
	attemptDuration = prometheus.NewDesc("gw_indexer_query_duration", "Time of an indexer request, in milliseconds.", pairLabels, nil)
	blocksPerMinute = prometheus.NewDesc("gw_blocks_per_minute", "Pace of a chain.", []string{"chain"}, nil)
)

// stateCollector reads the metrics that are labelled by pair or chain.
type stateCollector struct {
	routes *routes
	chains *chain.Set
}

func (stateCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{attemptsOK, attemptsErr, attemptDuration, blocksPerMinute} {
		out <- desc
	}
}

func (c stateCollector) Collect(out chan<- prometheus.Metric) {
	for name, head := range c.chains.All() {
		// A manifest's author chooses the name, so it may not be a valid label.
		if metric, err := prometheus.NewConstMetric(blocksPerMinute, prometheus.GaugeValue, float64(time.Minute)/float64(head.BlockTime), name); err == nil {
			out <- metric
		}
	}
	for _, route := range c.routes.all() {
		for indexer, counts := range route.counts() {
			buckets := make(map[float64]uint64, len(attemptBucketsMs))
			for i, bound := range attemptBucketsMs {
				buckets[bound] = uint64(counts.buckets[i])
			}
			out <- prometheus.MustNewConstMetric(attemptsOK, prometheus.CounterValue, float64(counts.ok), route.text, indexer)
			out <- prometheus.MustNewConstMetric(attemptsErr, prometheus.CounterValue, float64(counts.err), route.text, indexer)
			out <- prometheus.MustNewConstHistogram(attemptDuration, uint64(counts.ok+counts.err), counts.sumMs, buckets, route.text, indexer)
		}
	}
}

func (r *route) counts() map[string]attemptCounts {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := make(map[string]attemptCounts, len(r.pairs))
	for _, p := range r.pairs {
		counts[p.indexer.String()] = p.counts
	}
	return counts
}
