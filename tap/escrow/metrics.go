package escrow

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/graph"
)

// metrics keeps the Rust manager's names, for operators' dashboards; ours start gw_.
type metrics struct {
	totalDebt, totalBalance, totalAdjustment, receivers prometheus.Gauge
	debt, balance, adjustment                           *prometheus.GaugeVec
	cycleTime, depositTime                              prometheus.Histogram
	depositsOK, depositsFailed                          prometheus.Counter

	walletGRT, walletEther, spent, warnings prometheus.Gauge
	paused                                  *prometheus.GaugeVec
	ignored                                 *prometheus.CounterVec

	shown map[graph.IndexerID]bool
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	gauges := func(name, help, label string) *prometheus.GaugeVec {
		return factory.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
	}
	seconds := func(name, help string) prometheus.Histogram {
		return factory.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.125, 2, 13)})
	}
	return &metrics{
		totalDebt:       gauge("escrow_total_debt_grt", "Debt to all indexers."),
		totalBalance:    gauge("escrow_total_balance_grt", "Escrow for all indexers, without what is thawing."),
		totalAdjustment: gauge("escrow_total_adjustment_grt", "What all accounts still lack after the last cycle."),
		receivers:       gauge("escrow_receiver_count", "Accounts that are watched."),
		debt:            gauges("escrow_debt_grt", "Debt to an indexer.", "receiver"),
		balance:         gauges("escrow_balance_grt", "Escrow for an indexer, without what is thawing.", "receiver"),
		adjustment:      gauges("escrow_adjustment_grt", "What an account still lacks after the last cycle.", "receiver"),
		cycleTime:       seconds("escrow_loop_duration_seconds", "Length of a cycle."),
		depositTime:     seconds("escrow_deposit_duration", "Seconds from signing a deposit to its outcome."),
		depositsOK:      factory.NewCounter(prometheus.CounterOpts{Name: "escrow_deposit_ok", Help: "Deposit transactions that succeeded."}),
		depositsFailed:  factory.NewCounter(prometheus.CounterOpts{Name: "escrow_deposit_err", Help: "Deposit transactions that reverted or were lost."}),
		walletGRT:       gauge("gw_escrow_wallet_grt", "The payer's GRT."),
		walletEther:     gauge("gw_escrow_wallet_eth", "The payer's ETH."),
		spent:           gauge("gw_escrow_spent_grt", "Deposited or pending in the last 24 hours."),
		warnings:        gauge("gw_escrow_warnings", "Warnings of the last cycle, such as a revoked signer."),
		paused:          gauges("gw_escrow_paused", "1 while top-ups wait for this reason.", "reason"),
		ignored: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "gw_escrow_ignored_records_total", Help: "Fees and RAVs of our signers that were not counted.",
		}, []string{"reason"}),
	}
}

// watchAges reads at each scrape, so that ages grow while no cycle ends.
func watchAges(registerer prometheus.Registerer, inputs []Input) {
	for _, input := range inputs {
		promauto.With(registerer).NewGaugeFunc(prometheus.GaugeOpts{
			Name: "gw_escrow_input_age_seconds", Help: "Time since an input was last known to be current.", ConstLabels: prometheus.Labels{"input": input.Name},
		}, func() float64 { return input.Age().Seconds() })
	}
}

func (m *metrics) timeCycle(began time.Time) { m.cycleTime.Observe(time.Since(began).Seconds()) }

func (m *metrics) finished(p *pending, succeeded bool, now time.Time) {
	if p.Deposits == nil {
		return
	}
	m.depositTime.Observe(now.Sub(p.Began).Seconds())
	if succeeded {
		m.depositsOK.Inc()
	} else {
		m.depositsFailed.Inc()
	}
}

// pause shows one reason, or none if it is empty.
func (m *metrics) pause(current PauseReason) {
	for _, reason := range []PauseReason{
		PauseNoGRT, PauseNoGas, PauseNoAllowance, PauseDailyLimit, PausePending, PauseReverted, pauseCatchingUp, pauseFailing,
	} {
		var on float64
		if reason == current {
			on = 1
		}
		m.paused.WithLabelValues(string(reason)).Set(on)
	}
}

func (m *metrics) publish(plan *Plan) {
	var reason PauseReason
	if plan.Pause != nil {
		reason = plan.Pause.Reason
	}
	m.pause(reason)
	debt, balance, _ := plan.totals()
	m.totalDebt.Set(debt.GRT())
	m.totalBalance.Set(balance.GRT())
	m.receivers.Set(float64(len(plan.Accounts)))
	m.walletGRT.Set(plan.GRT.GRT())
	m.walletEther.Set(plan.Ether.GRT())
	m.spent.Set(plan.Spent.GRT())
	m.warnings.Set(float64(len(plan.Warnings)))
	m.publishAccounts(plan.Accounts)
}

func (m *metrics) publishAccounts(accounts []Account) {
	var lacking graph.Wei
	gone := m.shown
	m.shown = map[graph.IndexerID]bool{}
	for _, a := range accounts {
		receiver := a.Indexer.String()
		m.debt.WithLabelValues(receiver).Set(a.Debt.GRT())
		m.balance.WithLabelValues(receiver).Set(a.Balance.GRT())
		m.adjustment.WithLabelValues(receiver).Set(a.shortfall().GRT())
		lacking, m.shown[a.Indexer] = lacking.Add(a.shortfall()), true
		delete(gone, a.Indexer)
	}
	m.totalAdjustment.Set(lacking.GRT())
	for indexer := range gone {
		for _, gauges := range []*prometheus.GaugeVec{m.debt, m.balance, m.adjustment} {
			gauges.DeleteLabelValues(indexer.String())
		}
	}
}
