package crosscheck

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/standing"
)

// result is how an audit ended: with a standing.Agreement, or one of these.
type result string

const (
	agreed       result = "agreed"
	inconclusive result = "inconclusive"
)

type metrics struct {
	compared, differed, audits, fees atomic.Uint64

	results    *prometheus.CounterVec
	poor, busy prometheus.Counter
}

func newMetrics(registry prometheus.Registerer, docket *docket) *metrics {
	m, with := &metrics{}, promauto.With(registry)
	counter := func(name, help string, read func() float64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, read)
	}
	counter("gw_cross_check_compared_total", "Queries with several answers to compare.", func() float64 { return float64(m.compared.Load()) })
	counter("gw_cross_check_differences_total", "Those whose answers differed, as they may at different blocks.", func() float64 { return float64(m.differed.Load()) })
	counter("gw_cross_check_fees_usd_total", "The part of gw_fees_usd_total that audits cost.", func() float64 { return auth.USD(m.fees.Load()).Float() })
	m.results = with.NewCounterVec(prometheus.CounterOpts{Name: "gw_cross_check_audits_total", Help: "Audits, by how they ended."}, []string{"result"})
	skipped := with.NewCounterVec(prometheus.CounterOpts{Name: "gw_cross_check_skipped_total", Help: "Audits left out."}, []string{"reason"})
	m.poor, m.busy = skipped.WithLabelValues("budget"), skipped.WithLabelValues("busy")
	m.results.WithLabelValues(string(agreed))
	m.results.WithLabelValues(string(inconclusive))

	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_cross_check_blamed_indexers", Help: "Indexers that are outvoted, once for each deployment."}, func() float64 {
		return float64(len(slices.DeleteFunc(docket.all(), func(f *Finding) bool { return len(f.Blamed) == 0 })))
	})
	for _, verdict := range []standing.Agreement{standing.Outvoted, standing.Disputed, standing.NotDeterministic} {
		m.results.WithLabelValues(string(verdict))
		with.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "gw_cross_check_deployments", Help: "Deployments with a finding.", ConstLabels: prometheus.Labels{"verdict": string(verdict)},
		}, func() float64 {
			deployments := map[graph.DeploymentID]bool{}
			for _, f := range docket.all() {
				if f.Verdict == verdict {
					deployments[f.Deployment] = true
				}
			}
			return float64(len(deployments))
		})
	}
	return m
}

func (m *metrics) count(r result) {
	m.audits.Add(1)
	m.results.WithLabelValues(string(r)).Inc()
}

// Report is what cross-checking has done since the process began, and what stands.
type Report struct {
	Compared uint64    `json:"compared"`
	Differed uint64    `json:"differed"`
	Audits   uint64    `json:"audits"`
	FeesUSD  float64   `json:"fees_usd"`
	Findings []Finding `json:"findings"` // the newest first
}

// Report returns the counts and the findings.
func (a *Auditor) Report() Report {
	m := a.metrics
	report := Report{m.compared.Load(), m.differed.Load(), m.audits.Load(), auth.USD(m.fees.Load()).Float(), []Finding{}}
	for _, f := range slices.Backward(a.docket.all()) {
		report.Findings = append(report.Findings, *f)
	}
	return report
}
