package auth

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	sourceErrors prometheus.Counter
	badRecords   prometheus.Counter
	saveErrors   prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, s *Service) *metrics {
	factory := promauto.With(registerer)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	gauge := func(name, help string, value func() int64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}
	gauge("gw_api_keys", "API keys known.", func() int64 {
		if table := s.keys.Load(); table != nil {
			return table.size.Load()
		}
		return 0
	})
	if s.options.RedisURL != "" {
		gauge("gw_redis_up", "0 while limits are local because Redis does not answer.", func() int64 {
			if s.ledger.redisDown.Load() {
				return 0
			}
			return 1
		})
		gauge("gw_redis_replicas", "Replicas last seen sharing this Redis.", s.ledger.replicas.Load)
	}
	return &metrics{
		sourceErrors: counter("gw_api_key_source_errors_total", "Failed requests for the key list or for a bootstrap."),
		badRecords:   counter("gw_api_key_bad_records_total", "Keys from the URL or the topic that could not be read."),
		saveErrors:   counter("gw_spend_save_errors_total", "Failed writes of the spend file."),
	}
}
