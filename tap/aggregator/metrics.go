package aggregator

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/graph"
)

// metrics keeps the names of the Rust aggregator, for operators' dashboards.
type metrics struct {
	successes, failures, receipts, wei, versionErrors prometheus.Counter
	refusals                                          *prometheus.CounterVec
}

func newMetrics(registerer prometheus.Registerer) metrics {
	factory := promauto.With(registerer)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	counter("deprecation_warning_count", "Calls with a deprecated API version. No version is deprecated.")
	return metrics{
		successes:     counter("aggregation_success_count", "RAVs signed."),
		failures:      counter("aggregation_failure_count", "Requests for a RAV that were refused."),
		receipts:      counter("total_aggregated_receipts", "Receipts in the requests that got a RAV."),
		wei:           counter("total_aggregated_grt", "Value of those receipts, in wei."),
		versionErrors: counter("version_error_count", "Calls with an unknown API version."),
		refusals: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "gw_aggregator_refusals_total", Help: "Requests for a RAV that were refused, by reason.",
		}, []string{"reason"}),
	}
}

func (m metrics) issued(receipts int, value graph.Wei) {
	m.successes.Inc()
	m.receipts.Add(float64(receipts))
	wei, _ := value.Big().Float64()
	m.wei.Add(wei)
}
