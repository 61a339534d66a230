package rollups

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Metrics are the rollups' series, which all exist from the start.
type Metrics struct {
	errors, late, replaced          prometheus.Counter
	malformed, repeats, expired     prometheus.Counter
	leader, lastHour, faults, risks prometheus.Gauge
	current                         atomic.Pointer[time.Time] // nil while standing by
}

// NewMetrics registers them, unless registerer is nil.
func NewMetrics(registerer prometheus.Registerer) *Metrics {
	factory := promauto.With(registerer)
	dropped := factory.NewCounterVec(prometheus.CounterOpts{Name: "gw_rollups_dropped_total", Help: "Query records that are in no rollup."}, []string{"reason"})
	problems := factory.NewGaugeVec(prometheus.GaugeOpts{Name: "gw_rollups_topic_problems", Help: "Settings of the topics that lose fees, or may."}, []string{"kind"})
	m := &Metrics{
		errors:    factory.NewCounter(prometheus.CounterOpts{Name: "gw_rollups_errors_total", Help: "Failed tries to read or write, which are repeated."}),
		late:      factory.NewCounter(prometheus.CounterOpts{Name: "gw_rollups_late_total", Help: "Queries that were read after their hour had closed."}),
		replaced:  factory.NewCounter(prometheus.CounterOpts{Name: "gw_rollups_input_replaced_total", Help: "Times that the queries topic was replaced while being read."}),
		malformed: dropped.WithLabelValues("malformed"),
		repeats:   dropped.WithLabelValues("repeat"),
		expired:   dropped.WithLabelValues("expired"),
		leader:    factory.NewGauge(prometheus.GaugeOpts{Name: "gw_rollups_leader", Help: "1 on the instance that works, 0 on one that stands by."}),
		lastHour:  factory.NewGauge(prometheus.GaugeOpts{Name: "gw_rollups_last_hour_timestamp_seconds", Help: "Start of the newest hour written; 0 if none is known."}),
		faults:    problems.WithLabelValues("fault"),
		risks:     problems.WithLabelValues("risk"),
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "gw_rollups_behind_seconds", Help: "Time since every query was read and every due hour written; 0 while another instance leads.",
	}, func() float64 {
		if at := m.current.Load(); at != nil {
			return time.Since(*at).Seconds()
		}
		return 0
	})
	return m
}

func (m *Metrics) currentAt(at time.Time) { m.current.Store(&at) }

// takeDuty starts the clock of gw_rollups_behind_seconds, if it is not running. Only
// standBy stops it: an outage takes the lead away too, and must not hide the delay.
func (m *Metrics) takeDuty() { m.current.CompareAndSwap(nil, new(time.Now())) }

// standBy notes that the group has given the work to another instance.
func (m *Metrics) standBy() { m.current.Store(nil) }

func (m *Metrics) wrote(newestHour time.Time) { m.lastHour.Set(float64(max(newestHour.Unix(), 0))) }
