package dispatch

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// Trace is the course of one recent request. It holds no secret and no signature, and
// outside Private no text of a client or an indexer but the request's id.
type Trace struct {
	RequestID  string              `json:"request_id"`
	At         time.Time           `json:"at"`
	TookMs     float64             `json:"took_ms"`
	Fate       Fate                `json:"fate"`
	Code       Code                `json:"code,omitempty"`
	Cache      CacheStatus         `json:"cache,omitempty"`
	Deployment *graph.DeploymentID `json:"deployment,omitempty"`
	Attempts   []AttemptTrace      `json:"attempts"`
	Indexers   []ExclusionTrace    `json:"indexers,omitempty"` // as in the client's error
	Private    *PrivateTrace       `json:"private,omitempty"`
}

// PrivateTrace is for the operator's eyes. Any of it may quote a query, and a
// selector may be a key in the wrong place.
type PrivateTrace struct {
	KeyID           string `json:"key_id,omitempty"`
	KeyName         string `json:"key_name,omitempty"`
	Selector        string `json:"selector,omitempty"`
	Message         string `json:"message,omitempty"`
	Query           string `json:"query,omitempty"` // or the body, if that could not be read
	ClientRequestID string `json:"client_request_id,omitempty"`
	TraceParent     string `json:"traceparent,omitempty"`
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

// ExclusionTrace is why an indexer gave a failed query no answer.
type ExclusionTrace struct {
	Indexer graph.IndexerID `json:"indexer"`
	Reason  graph.Reason    `json:"reason"`
}

func (m *memo) trace(fate Fate, private bool) Trace {
	text := func(which int) string { return strings.ToValidUTF8(string(m.text(which)), "\uFFFD") }
	trace := Trace{
		RequestID: text(textID), At: m.at.UTC(), TookMs: clock.Milliseconds(m.took), Fate: fate, Code: m.code, Cache: m.cache,
		Attempts: make([]AttemptTrace, len(m.attempts)), Indexers: slices.Clone(m.excluded),
	}
	if m.deployment != (graph.DeploymentID{}) {
		trace.Deployment = new(m.deployment)
	}
	for i, a := range m.attempts {
		trace.Attempts[i] = AttemptTrace{a.indexer, clock.Milliseconds(a.start), clock.Milliseconds(a.took), a.fee, a.result(private), a.won, a.probe}
	}
	if private {
		trace.Private = &PrivateTrace{
			KeyID: text(textKeyID), KeyName: text(textKeyName), Selector: text(textSelector), Message: text(textMessage), Query: text(textQuery),
			ClientRequestID: text(textClientID), TraceParent: text(textTraceParent),
		}
	}
	return trace
}

func (a attemptMemo) result(private bool) string {
	if a.failure == nil {
		return success
	}
	if !private { // the detail may quote an indexer, which may quote the query
		return graph.Exclusion{Reason: a.failure.Reason, Detail: string(a.failure.Reason)}.Error()
	}
	return a.failure.Error()
}

// goesBy reports whether id is ours for the request, or for its batch or socket, or is
// the client's: its x-request-id, its traceparent, or the trace id in that.
func (m *memo) goesBy(id []byte) bool {
	if rest, ok := bytes.CutPrefix(m.text(textID), id); ok && (len(rest) == 0 || rest[0] == '.') {
		return true
	}
	parent := m.text(textTraceParent)
	const traceIDStart, traceIDEnd = 3, 35
	return bytes.Equal(m.text(textClientID), id) || bytes.Equal(parent, id) || len(parent) > traceIDEnd && bytes.Equal(parent[traceIDStart:traceIDEnd], id)
}

// Selection picks recent requests.
type Selection struct {
	Fate    Fate   // "" for all
	ID      string // ours or the client's; "" for all
	Limit   int
	Private bool // whether to fill Trace.Private, and the details of attempts
}

// Traces returns recent requests, newest first. A request shows once its last attempt has ended.
func (d *Dispatcher) Traces(want Selection) []Trace {
	traces, id := []Trace{}, []byte(want.ID)
	for _, fate := range []Fate{FateAnswered, FateFailed, FateRefused} {
		if want.Fate != "" && want.Fate != fate {
			continue
		}
		full := len(traces) + want.Limit
		d.recent.of(fate).each(func(m *memo) bool {
			if len(id) == 0 || m.goesBy(id) {
				traces = append(traces, m.trace(fate, want.Private))
			}
			return len(traces) < full
		})
	}
	slices.SortStableFunc(traces, func(a, b Trace) int { return b.At.Compare(a.At) })
	return traces[:min(len(traces), want.Limit)]
}
