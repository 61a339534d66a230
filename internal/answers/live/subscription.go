package live

import (
	"encoding/json"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

// Reason is why a subscription ended.
type Reason string

// The reasons.
const (
	ReasonLeft     Reason = "left"
	ReasonSlow     Reason = "slow_reader"
	ReasonKey      Reason = "key" // revoked, capped or changed
	ReasonQuery    Reason = "query"
	ReasonMemory   Reason = "memory"
	ReasonShutdown Reason = "shutdown"
)

// End is a subscription's last word. With neither Err nor Errors, the client should subscribe again.
type End struct {
	Reason Reason
	Err    *dispatch.Error // the gateway's
	Errors json.RawMessage // an indexer's, as an array
}

// Reconnect reports whether the client should subscribe again.
func (e *End) Reconnect() bool { return e.Err == nil && e.Errors == nil }

// Subscription is one client's place at a poller.
type Subscription struct {
	poller       *poller
	id, selector string
	client       dispatch.ClientIDs
	caller       Caller
	wake         func()
	queries      atomic.Uint64

	// Under the Hub's mutex.
	sent     digest
	admitted bool   // the rate limits have counted a query that is not yet made
	covered  digest // the answer of a poll that it paid for
	end      *End
}

// Next returns an answer to send now, or the end, or nothing. It counts the answer
// as a query, so call it only when ready to write, and from one goroutine at a time.
func (s *Subscription) Next() (*Push, *End) {
	p, h := s.poller, s.poller.hub
	h.mu.Lock()
	push, end, due := p.current, s.end, p.owes(s) && p.freshEnough(time.Now())
	covered := due && s.covered == push.digest
	h.mu.Unlock()
	if end != nil || !due {
		return nil, end
	}
	q, resolved, end := s.authorize(labelPush)
	switch {
	case end != nil:
		return nil, s.finish(end)
	case resolved == nil || !s.mayHave(resolved, push.Outcome):
		return nil, nil
	case covered:
	case !s.admit(q):
		return nil, nil // the poller wakes it again
	default:
		if refusal := h.opts.Dispatcher.Reused(s.number(q), push.Outcome); refusal != nil {
			if !refusal.Retryable {
				end = s.finish(&End{Reason: ReasonKey, Err: refusal})
			}
			return nil, end
		}
	}
	h.mu.Lock()
	if s.sent = push.digest; covered {
		s.covered = digest{}
	}
	h.mu.Unlock()
	h.metrics.pushes.Inc()
	return push, nil
}

// Close ends the subscription, unless it has ended already.
func (s *Subscription) Close(why Reason) { s.finish(&End{Reason: why}) }

func (s *Subscription) finish(end *End) *End {
	s.poller.hub.mu.Lock()
	defer s.poller.hub.mu.Unlock()
	s.poller.end(s, end)
	return s.end
}

// authorize returns the subscriber's query under its key's present settings. It
// is not resolved if the target cannot be served for the moment.
func (s *Subscription) authorize(label dispatch.CacheStatus) (*dispatch.Query, *dispatch.Resolved, *End) {
	p := s.poller
	grant, err := p.hub.opts.Keys.Authenticate(s.caller.Key, s.caller.Origin)
	if err != nil {
		return nil, nil, &End{Reason: ReasonKey, Err: dispatch.AuthError(err)}
	}
	if grant.Quorum() > p.wishes.Quorum {
		return nil, nil, &End{Reason: ReasonKey} // it belongs with another poller now
	}
	q := &dispatch.Query{Received: time.Now(), Grant: grant, Target: p.target, Wishes: p.wishes, Request: p.request, Cache: label}
	q.Target.Text, q.Client = s.selector, s.client
	resolved, refusal := p.hub.opts.Dispatcher.Resolve(q)
	if refusal != nil && refusal.Code == dispatch.CodeForbidden {
		return nil, nil, &End{Reason: ReasonKey, Err: refusal}
	}
	return q, resolved, nil
}

// mayHave reports whether the subscriber's own search could have ended with an answer.
func (s *Subscription) mayHave(resolved *dispatch.Resolved, o *dispatch.Outcome) bool {
	return resolved.MayGoTo(o.DeploymentID) && !slices.ContainsFunc(o.Vouchers, func(indexer graph.IndexerID) bool {
		return !s.poller.hub.opts.Dispatcher.Trusts(o.DeploymentID, indexer)
	})
}

// admit counts a query against the rate limits. The first was counted on subscribing.
func (s *Subscription) admit(q *dispatch.Query) bool {
	s.poller.hub.mu.Lock()
	admitted := s.admitted
	s.admitted = false
	s.poller.hub.mu.Unlock()
	return admitted || q.Grant.Admit(s.caller.Address) == nil
}

// number gives a query that will be reported its id.
func (s *Subscription) number(q *dispatch.Query) *dispatch.Query {
	q.ID = s.id + "." + strconv.FormatUint(s.queries.Add(1), 10)
	return q
}
