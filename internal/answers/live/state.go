package live

import (
	"iter"
	"time"

	"graphgateway/internal/dispatch"
)

// This file changes what a poller shares with its subscribers. All of it needs the Hub's mutex.

func (p *poller) fail(end *End) {
	p.pace.failures++
	// Indexers come and go, so a query that has had answers outwaits their absence.
	if end == nil || p.current != nil && end.Err != nil && (end.Err.Code == dispatch.CodeNoIndexers || end.Err.Code == dispatch.CodeNotFound) {
		return
	}
	if p.strikes++; p.current == nil || p.strikes >= strikesToEnd {
		p.endAll(end)
	}
}

// publish keeps an unchanged answer too, so that newcomers get the newest attestation and block.
func (p *poller) publish(push *Push, payer *Subscription) pollResult {
	if !p.hold(len(push.Outcome.Body)) {
		p.endAll(&End{Reason: ReasonMemory, Err: outOfMemory()})
		return pollFailed
	}
	changed := p.current == nil || p.current.digest != push.digest
	if p.current, p.fetched, p.strikes = push, time.Now(), 0; p.owes(payer) {
		payer.covered = push.digest
	}
	if !changed {
		return pollUnchanged
	}
	p.pace.misses = 0
	return pollChanged
}

// hold counts the poller's memory with an answer of that size, if there is room.
func (p *poller) hold(answerBytes int) bool {
	bytes := int64(pollerOverhead + copies*(len(p.request.Body)+answerBytes))
	if bytes > p.bytes && p.hub.bytes+bytes-p.bytes > p.hub.Limits().MaxBytes {
		return false
	}
	p.setBytes(bytes)
	return true
}

func (p *poller) setBytes(bytes int64) {
	p.hub.bytes, p.bytes = p.hub.bytes+bytes-p.bytes, bytes
	p.hub.metrics.bytes.Set(float64(p.hub.bytes))
}

func (p *poller) owes(s *Subscription) bool { return p.current != nil && s.sent != p.current.digest }

// freshEnough applies graph-max-seconds-behind to the current answer, with its age.
func (p *poller) freshEnough(now time.Time) bool {
	limit, behind := p.wishes.MaxBehind, p.current.Outcome.Behind
	return limit == nil || behind != nil && (*behind+now.Sub(p.fetched).Truncate(time.Second)).Truncate(time.Second) <= *limit
}

func (p *poller) wakeOwed() {
	for s := range p.subscribers() {
		if p.owes(s) {
			s.wake()
		}
	}
}

func (p *poller) subscribers() iter.Seq[*Subscription] {
	return func(yield func(*Subscription) bool) {
		for _, a := range p.accounts {
			for s := range a.subscribers {
				if !yield(s) {
					return
				}
			}
		}
	}
}

func (p *poller) endAll(end *End) {
	for s := range p.subscribers() {
		p.end(s, end)
	}
}

func (p *poller) end(s *Subscription, end *End) {
	if s.end != nil {
		return
	}
	h, a := p.hub, p.accounts[s.caller.Key]
	s.end = end
	if delete(a.subscribers, s); len(a.subscribers) == 0 {
		delete(p.accounts, s.caller.Key)
	}
	h.quota.Release(s.caller.Key)
	h.metrics.subscribers.Dec()
	h.metrics.ends.WithLabelValues(string(end.Reason)).Inc()
	if len(p.accounts) == 0 {
		p.stop()
		p.setBytes(0)
		p.current = nil
		delete(h.pollers, p.key)
		h.metrics.pollers.Dec()
	}
	s.wake()
}
