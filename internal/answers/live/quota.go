package live

import (
	"time"

	"graphgateway/internal/dispatch"
)

// Quota counts what keys hold open. The zero value is empty, and the caller locks it.
type Quota struct {
	total int
	byKey map[string]int
}

// Take counts one more of what, unless the key or all keys are at their limit.
func (q *Quota) Take(key string, limits Limits, what string) *dispatch.Error {
	switch {
	case q.byKey[key] >= limits.MaxPerKey:
		refusal := dispatch.Denied(dispatch.CodeRateLimited, "this API key has as many "+what+" as it may (max_subscriptions_per_key)")
		refusal.RetryAfter = time.Second
		return refusal
	case q.total >= limits.Max:
		return dispatch.Overloaded("the gateway has as many " + what + " as it may (max_subscriptions)")
	case q.byKey == nil:
		q.byKey = map[string]int{}
	}
	q.total++
	q.byKey[key]++
	return nil
}

// Release undoes a Take.
func (q *Quota) Release(key string) {
	q.total--
	if q.byKey[key]--; q.byKey[key] == 0 {
		delete(q.byKey, key)
	}
}
