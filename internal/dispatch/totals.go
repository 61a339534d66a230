package dispatch

import (
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"graphgateway/graph"
)

// Totals count from the start of the process. They are read from the metrics that
// have no pair in their labels, so they add nothing to a query's cost.
type Totals struct {
	Answered, Failed uint64
	FeesUSD          float64
	// Failures are the indexer requests without a usable answer.
	Failures map[graph.Reason]uint64

	Seconds   float64 // the sum of all queries' durations
	Timed     uint64  // their number
	Durations []Bucket
}

// Bucket counts the queries that took at most Seconds.
type Bucket struct {
	Seconds float64
	Count   uint64
}

// Totals returns the counts so far.
func (d *Dispatcher) Totals() Totals {
	durations := read(d.metrics.duration).GetHistogram()
	totals := Totals{
		Answered: uint64(read(d.metrics.ok).GetCounter().GetValue()),
		Failed:   uint64(read(d.metrics.err).GetCounter().GetValue()),
		FeesUSD:  read(d.metrics.fees).GetCounter().GetValue(),
		Failures: map[graph.Reason]uint64{},
		Seconds:  durations.GetSampleSum(),
		Timed:    durations.GetSampleCount(),
	}
	for _, bucket := range durations.GetBucket() {
		totals.Durations = append(totals.Durations, Bucket{bucket.GetUpperBound(), bucket.GetCumulativeCount()})
	}
	failures := make(chan prometheus.Metric)
	go func() {
		defer close(failures)
		d.metrics.failures.Collect(failures)
	}()
	for failure := range failures {
		value := read(failure)
		totals.Failures[graph.Reason(value.GetLabel()[0].GetValue())] = uint64(value.GetCounter().GetValue())
	}
	return totals
}

func read(metric prometheus.Metric) *dto.Metric {
	var value dto.Metric
	_ = metric.Write(&value) // counters and histograms never fail
	return &value
}
