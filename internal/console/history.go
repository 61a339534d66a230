package console

import (
	"context"
	"slices"
	"sync"
	"time"

	"graphgateway/internal/dispatch"
)

const sampleEvery = 2 * time.Second

// point is what happened in the step that ended at Time.
type point struct {
	Time     int64   `json:"time"` // Unix milliseconds
	Answered float64 `json:"answered_per_second"`
	Failed   float64 `json:"failed_per_second"`
	Failures float64 `json:"indexer_failures_per_second"`
	// Both are nil for a step without queries.
	MeanMs *float64 `json:"mean_ms"`
	P95Ms  *float64 `json:"p95_ms"`

	USDPerHour     float64 `json:"usd_per_hour"`
	BacklogBytes   int64   `json:"backlog_bytes"`
	BacklogSeconds float64 `json:"backlog_seconds"`
}

// series is one span of the past, oldest point first.
type series struct {
	SpanSeconds int     `json:"span_seconds"`
	StepSeconds int     `json:"step_seconds"`
	Points      []point `json:"points"`
}

// sample is a reading of the gateway's counters.
type sample struct {
	dispatch.Totals
	at           time.Time
	backlogBytes int64
	backlogAge   time.Duration
}

// track fills a series. It drops what is older than the span.
type track struct {
	series
	last sample
}

// history holds under a thousand points, however long the gateway runs.
type history struct {
	mu     sync.Mutex
	tracks map[string]*track
}

func newHistory() *history {
	const minute, hour = 60, 3600
	return &history{tracks: map[string]*track{
		"10m": {series: series{SpanSeconds: 10 * minute, StepSeconds: 2}},
		"2h":  {series: series{SpanSeconds: 2 * hour, StepSeconds: 30}},
		"24h": {series: series{SpanSeconds: 24 * hour, StepSeconds: 5 * minute}},
	}}
}

// Run samples the gateway until ctx ends.
func (c *Console) Run(ctx context.Context) error {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		now := sample{Totals: c.opts.Dispatcher.Totals(), at: time.Now()}
		if c.opts.Backlog != nil {
			now.backlogBytes, now.backlogAge = c.opts.Backlog()
		}
		c.history.add(now)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (h *history) add(now sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, t := range h.tracks {
		switch step := time.Duration(t.StepSeconds) * time.Second; {
		case t.last.at.IsZero():
			t.last = now
		case now.at.Sub(t.last.at) >= step-sampleEvery/2:
			if len(t.Points) == t.SpanSeconds/t.StepSeconds {
				t.Points = slices.Delete(t.Points, 0, 1)
			}
			t.Points, t.last = append(t.Points, between(t.last, now)), now
		}
	}
}

// series returns a copy of the named span, or nil.
func (h *history) series(span string) *series {
	h.mu.Lock()
	defer h.mu.Unlock()
	t := h.tracks[span]
	if t == nil {
		return nil
	}
	return &series{t.SpanSeconds, t.StepSeconds, append([]point{}, t.Points...)}
}

func between(from, to sample) point {
	elapsed := to.at.Sub(from.at)
	p := point{
		Time:           to.at.UnixMilli(),
		Answered:       float64(to.Answered-from.Answered) / elapsed.Seconds(),
		Failed:         float64(to.Failed-from.Failed) / elapsed.Seconds(),
		USDPerHour:     (to.FeesUSD - from.FeesUSD) / elapsed.Hours(),
		BacklogBytes:   to.backlogBytes,
		BacklogSeconds: to.backlogAge.Seconds(),
	}
	for reason, count := range to.Failures {
		p.Failures += float64(count-from.Failures[reason]) / elapsed.Seconds()
	}
	if queries := float64(to.Timed - from.Timed); queries > 0 {
		p.MeanMs = new(1000 * (to.Seconds - from.Seconds) / queries)
		p.P95Ms = new(1000 * durationAt(0.95*queries, from.Durations, to.Durations))
	}
	return p
}

// durationAt estimates the duration at a rank among the queries between two
// readings, as Prometheus does. It is at most the last bucket's bound.
func durationAt(rank float64, from, to []dispatch.Bucket) float64 {
	var bound, below float64
	for i, bucket := range to {
		count := float64(bucket.Count - from[i].Count)
		if count >= rank {
			return bound + (bucket.Seconds-bound)*(rank-below)/(count-below)
		}
		bound, below = bucket.Seconds, count
	}
	return bound
}
