package dispatch

import (
	"slices"
	"strings"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// TracedPrefix starts the ids of the queries whose attempts are kept for the console.
const TracedPrefix = "console-"

const keptTraces = 64

// Trace is the course of one query. It holds no key and no signature.
type Trace struct {
	RequestID string         `json:"request_id"`
	TookMs    float64        `json:"took_ms"`
	Attempts  []AttemptTrace `json:"attempts"`
}

// AttemptTrace is one indexer request, timed from the query's arrival.
type AttemptTrace struct {
	Indexer graph.IndexerID `json:"indexer"`
	StartMs float64         `json:"start_ms"`
	TookMs  float64         `json:"took_ms"`
	Fee     graph.Wei       `json:"fee_wei"`
	Result  string          `json:"result"`
	Won     bool            `json:"won"`
	Probe   bool            `json:"probe"`
}

type traces struct {
	mu     sync.Mutex
	recent []Trace
}

func (t *traces) keep(q *Query, took time.Duration, attempts []*attempt, winner *attempt) {
	if !strings.HasPrefix(q.ID, TracedPrefix) {
		return
	}
	trace := Trace{RequestID: q.ID, TookMs: clock.Milliseconds(took), Attempts: []AttemptTrace{}}
	for _, a := range attempts {
		result, _ := a.result()
		trace.Attempts = append(trace.Attempts, AttemptTrace{
			a.indexing.Indexer.ID, clock.Milliseconds(a.startedAt.Sub(q.Received)), clock.Milliseconds(a.latency), a.fee, result, a == winner, a.probe,
		})
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recent = slices.Insert(t.recent[:min(len(t.recent), keptTraces-1)], 0, trace)
}

// Trace returns a recent query whose id has TracedPrefix, once its last attempt has ended.
func (d *Dispatcher) Trace(requestID string) (Trace, bool) {
	d.traces.mu.Lock()
	defer d.traces.mu.Unlock()
	for _, trace := range d.traces.recent {
		if trace.RequestID == requestID {
			return trace, true
		}
	}
	return Trace{}, false
}
