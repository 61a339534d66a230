package live

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// pollResult is what became of a poll.
type pollResult string

const (
	pollChanged   pollResult = "changed"
	pollUnchanged pollResult = "unchanged"
	pollOlder     pollResult = "older"
	pollFailed    pollResult = "failed"
)

type metrics struct {
	subscribers, pollers, bytes prometheus.Gauge
	pushes                      prometheus.Counter
	polls, ends                 *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer) *metrics {
	with := promauto.With(registry)
	return &metrics{
		subscribers: with.NewGauge(prometheus.GaugeOpts{Name: "gw_subscriptions", Help: "Open subscriptions."}),
		pollers:     with.NewGauge(prometheus.GaugeOpts{Name: "gw_subscription_pollers", Help: "Distinct queries that are subscribed to."}),
		bytes:       with.NewGauge(prometheus.GaugeOpts{Name: "gw_subscription_bytes", Help: "Memory counted against max_subscription_bytes."}),
		pushes:      with.NewCounter(prometheus.CounterOpts{Name: "gw_subscription_pushes_total", Help: "Answers pushed to subscribers."}),
		polls: with.NewCounterVec(prometheus.CounterOpts{
			Name: "gw_subscription_polls_total", Help: "Searches made for subscriptions, by result.",
		}, []string{"result"}),
		ends: with.NewCounterVec(prometheus.CounterOpts{
			Name: "gw_subscriptions_ended_total", Help: "Subscriptions that have ended or were dropped, by reason.",
		}, []string{"reason"}),
	}
}
