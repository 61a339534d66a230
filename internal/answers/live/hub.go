// Package live runs subscriptions: one poller asks a query about once a block,
// and its subscribers take the answer whenever it has changed.
//
// Invariants:
//   - Subscribers share a poller only if target, bytes and wishes are equal. It
//     has at most one search under way, and stops with its last subscriber.
//   - Nothing is queued. A subscriber that is late takes only the newest answer.
//   - A key is authenticated anew for each poll that it pays and each push.
//   - A poll is one query of the key that pays it, and covers one push to that
//     key. Every other push is one query without a fee.
//   - Answers come from a lower block only once the chain has lost the higher one.
package live

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

// MaxRequestBytes bounds a subscription's request, which is held while it lasts.
const MaxRequestBytes = 64 << 10

// The labels of a subscription's queries in Kafka and the log.
const (
	labelPoll dispatch.CacheStatus = "poll"
	labelPush dispatch.CacheStatus = "push"
)

// Dispatcher is the part of dispatch.Dispatcher that subscriptions call.
type Dispatcher interface {
	Resolve(*dispatch.Query) (*dispatch.Resolved, *dispatch.Error)
	Serve(context.Context, *dispatch.Query) *dispatch.Outcome
	Reused(*dispatch.Query, *dispatch.Outcome) *dispatch.Error
	Trusts(graph.DeploymentID, graph.IndexerID) bool
}

// Limits bound a Hub.
type Limits struct {
	Max, MaxPerKey int           // subscriptions
	MaxBytes       int64         // of the requests and answers held
	Interval       time.Duration // the least between two polls of a query
}

// Options are a Hub's parts and limits.
type Options struct {
	// Strained reports that the CPU is needed for queries.
	Strained func() bool

	Dispatcher Dispatcher
	Keys       *auth.Service
	Limits     Limits
	Metrics    prometheus.Registerer
}

// Hub holds every subscription. It is safe for concurrent use.
type Hub struct {
	opts    Options
	metrics *metrics
	limits  atomic.Pointer[Limits]
	running sync.WaitGroup // pollers

	// mu also guards the pollers and subscriptions. It is never held across a call out, except to wake.
	mu      sync.Mutex
	pollers map[pollerKey]*poller
	quota   Quota
	bytes   int64
	closed  bool
}

// New returns an empty Hub.
func New(opts Options) *Hub {
	h := &Hub{opts: opts, metrics: newMetrics(opts.Metrics), pollers: map[pollerKey]*poller{}}
	h.SetLimits(opts.Limits)
	return h
}

// Limits returns those in force.
func (h *Hub) Limits() Limits { return *h.limits.Load() }

// SetLimits replaces them. Lower counts end no subscription, and a poller keeps its interval.
func (h *Hub) SetLimits(limits Limits) { h.limits.Store(&limits) }

// Caller is what a subscriber authenticated with.
type Caller struct {
	Key, Origin string
	Address     netip.Addr
}

// Subscribe starts a subscription to q, whose Request is set and which has been
// admitted. wake is called whenever Next may have something new; it must neither
// block nor call the Hub. The caller must Close the subscription.
func (h *Hub) Subscribe(q *dispatch.Query, caller Caller, wake func()) (*Subscription, *dispatch.Error) {
	if len(q.Request.Body) > MaxRequestBytes {
		return nil, tooLarge(fmt.Sprintf("a subscription may be at most %d bytes", MaxRequestBytes))
	}
	if _, refusal := h.opts.Dispatcher.Resolve(q); refusal != nil {
		return nil, refusal
	}
	wishes := sharedWishes(q)
	key := keyOf(q, wishes)

	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, dispatch.Overloaded("the gateway is shutting down")
	}
	if refusal := h.quota.Take(caller.Key, h.Limits(), "subscriptions"); refusal != nil {
		return nil, refusal
	}
	p := h.pollers[key]
	if p == nil {
		p = newPoller(h, key, q, wishes)
		if !p.hold(0) {
			h.quota.Release(caller.Key)
			return nil, outOfMemory()
		}
		var ctx context.Context
		ctx, p.stop = context.WithCancel(context.Background())
		h.pollers[key] = p
		h.metrics.pollers.Inc()
		h.running.Go(func() { p.run(ctx) })
	}
	s := &Subscription{poller: p, id: q.ID, client: q.Client, selector: q.Target.Text, caller: caller, wake: wake, admitted: true}
	p.join(s)
	h.metrics.subscribers.Inc()
	wake()
	return s, nil
}

// Close tells every subscriber to reconnect and refuses new ones. It does not block.
func (h *Hub) Close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	for _, p := range h.pollers {
		p.endAll(&End{Reason: ReasonShutdown})
	}
}

// Wait returns, after Close, once no poll is under way.
func (h *Hub) Wait() { h.running.Wait() }

// sharedWishes returns q's wishes in one spelling, with its key's quorum.
func sharedWishes(q *dispatch.Query) dispatch.Wishes {
	wishes := q.Wishes
	wishes.Quorum, wishes.NoCache, wishes.NoStore, wishes.MaxAge = q.Quorum(), false, false, nil
	wishes.Excluded = slices.Compact(slices.SortedFunc(slices.Values(wishes.Excluded), func(a, b graph.IndexerID) int {
		return slices.Compare(a[:], b[:])
	}))
	return wishes
}

type pollerKey [sha256.Size]byte

func keyOf(q *dispatch.Query, wishes dispatch.Wishes) pollerKey {
	target := q.Target
	target.Text = ""
	hash := sha256.New()
	encoder := json.NewEncoder(hash)
	_, _ = encoder.Encode(target), encoder.Encode(wishes) // both are plain data
	hash.Write(q.Request.Body)
	return pollerKey(hash.Sum(nil))
}

func tooLarge(detail string) *dispatch.Error {
	refusal := dispatch.BadQuery(detail)
	refusal.Code = dispatch.CodeTooLarge
	return refusal
}

func outOfMemory() *dispatch.Error {
	return dispatch.Overloaded("subscriptions hold as much memory as they may (max_subscription_bytes)")
}
