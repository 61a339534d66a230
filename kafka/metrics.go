package kafka

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type exportMetrics struct {
	factory                    promauto.Factory
	delivered, dropped, errors *prometheus.CounterVec
}

func newExportMetrics(registerer prometheus.Registerer) *exportMetrics {
	factory := promauto.With(registerer)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &exportMetrics{
		factory:   factory,
		delivered: counter("gw_kafka_delivered_total", "Records that a broker acknowledged.", "topic"),
		dropped:   counter("gw_kafka_dropped_total", "Records that will never be delivered.", "topic", "reason"),
		errors:    counter("gw_kafka_errors_total", "Failed tries to deliver a batch.", "topic"),
	}
}

func (m *exportMetrics) watchBacklog(l *lane) {
	gauge := func(name, help string, value func() float64) {
		m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: prometheus.Labels{"topic": l.topic}}, value)
	}
	gauge("gw_kafka_backlog_bytes", "Size of the undelivered records.", func() float64 {
		bytes, _ := l.backlog()
		return float64(bytes)
	})
	gauge("gw_kafka_backlog_age_seconds", "Age of the oldest undelivered record.", func() float64 {
		_, age := l.backlog()
		return age.Seconds()
	})
}
