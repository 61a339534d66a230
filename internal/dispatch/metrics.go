package dispatch

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/chain"
)

type metrics struct {
	ok, err, mistakes, fees, paymentRefusals, panics prometheus.Counter

	duration prometheus.Histogram
	meanFees prometheus.Gauge
	failures *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer, chains *chain.Set) *metrics {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	if registry != nil {
		registry.MustRegister(chainCollector{chains})
	}
	return &metrics{
		ok:              counter("gw_client_query_ok", "Client queries answered."),
		err:             counter("gw_client_query_err", "Client queries failed, without those refused for their key or id."),
		mistakes:        counter("gw_client_query_mistakes_total", "The part of gw_client_query_err that clients' own mistakes caused."),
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

func (m *metrics) countQuery(failure *Error, took time.Duration) {
	if failure != nil && failure.mistake {
		m.mistakes.Inc()
	}
	if failure == nil {
		m.ok.Inc()
	} else {
		m.err.Inc()
	}
	m.duration.Observe(took.Seconds())
}

var blocksPerMinute = prometheus.NewDesc("gw_blocks_per_minute", "Pace of a chain.", []string{"chain"}, nil)

// chainCollector reads the metrics that are labelled by chain.
type chainCollector struct{ chains *chain.Set }

func (chainCollector) Describe(out chan<- *prometheus.Desc) { out <- blocksPerMinute }

func (c chainCollector) Collect(out chan<- prometheus.Metric) {
	for name, head := range c.chains.All() {
		// A manifest's author chooses the name, so it may not be a valid label.
		if metric, err := prometheus.NewConstMetric(blocksPerMinute, prometheus.GaugeValue, float64(time.Minute)/float64(head.BlockTime), name); err == nil {
			out <- metric
		}
	}
}
