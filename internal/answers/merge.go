package answers

import (
	"context"
	"fmt"
	"time"

	"graphgateway/internal/dispatch"
)

// flightKey is equal for queries whose searches would be alike.
type flightKey struct {
	key
	minBlock  uint64
	maxBehind time.Duration // -1: any
	steering  string
}

// flight is a search that others may wait for. It goes on while any of them stays.
type flight struct {
	began  time.Time
	cancel context.CancelFunc
	done   chan struct{}

	clients int    // that have not left; under the shard's mutex
	joined  bool   // likewise
	result  *entry // set before done; nil if it concerns its first client alone
}

func (c *call) flightKey() flightKey {
	wishes := &c.query.Wishes
	k := flightKey{key{c.resolved.Deployment.ID, string(c.resolved.Request.Body), c.query.Quorum()}, wishes.MinBlock, -1, ""}
	if wishes.MaxBehind != nil {
		k.maxBehind = *wishes.MaxBehind
	}
	if len(wishes.Excluded)+len(wishes.Preferred) > 0 {
		k.steering = fmt.Sprint(wishes.Excluded, wishes.Preferred)
	}
	return k
}

// merge waits for an equal query's search, or else leads one.
func (c *call) merge(ctx context.Context) *dispatch.Outcome {
	k, wishes := c.flightKey(), &c.query.Wishes
	// If the first search was of no use, those who waited for it share one more.
	for tries := 0; ; tries++ {
		now := time.Now()
		c.shard.mu.Lock()
		f := c.shard.flights[k]
		if f == nil || tries == 2 || wishes.NoCache || wishes.MaxAge != nil && now.Sub(f.began) > *wishes.MaxAge {
			search, cancel := context.WithCancel(context.WithoutCancel(ctx))
			f = &flight{began: now, cancel: cancel, done: make(chan struct{}), clients: 1}
			c.shard.flights[k] = f
			c.shard.mu.Unlock()
			defer context.AfterFunc(ctx, func() { c.shard.leave(k, f) })()
			return c.lead(search, k, f)
		}
		f.clients, f.joined = f.clients+1, true
		c.shard.mu.Unlock()

		stay := context.AfterFunc(ctx, func() { c.shard.leave(k, f) })
		<-f.done
		stay()
		// Their wishes are the same, but their targets and keys may differ.
		if e := f.result; e != nil && c.resolved.MayGoTo(e.outcome.DeploymentID) {
			if outcome := c.reuse(e, dispatch.CacheMerged, time.Now()); outcome != nil {
				return outcome
			}
		}
	}
}

func (c *call) lead(ctx context.Context, k flightKey, f *flight) *dispatch.Outcome {
	defer func() {
		c.shard.land(k, f) // after a panic too
		close(f.done)
		f.cancel()
	}()
	e := &entry{key: k.key, began: f.began}
	c.query.Contradicted = func() { e.contradicted.Store(true) }
	o := c.ask(ctx, c.query, dispatch.CacheMiss)
	c.query.Contradicted = nil

	// A client that names indexers must not choose whose answer others get.
	if e.answered = time.Now(); k.steering == "" {
		c.setLife(e, o)
	}
	keep := e.answered.Sub(e.began) < e.life
	if joined := c.shard.land(k, f); o.Personal || !joined && !keep {
		return o
	}
	e.outcome = o.Shared()
	if f.result = e; keep {
		o.Life, o.Age = e.life, e.answered.Sub(e.began)
		c.shard.put(e, c.owner())
	}
	return o
}

// leave stops the search once its last client has left.
func (s *shard) leave(k flightKey, f *flight) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.clients--; f.clients == 0 {
		f.cancel()
		if s.flights[k] == f {
			delete(s.flights, k)
		}
	}
}

// land lets nobody else join a flight, and reports whether anybody has.
func (s *shard) land(k flightKey, f *flight) (joined bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.flights[k] == f {
		delete(s.flights, k)
	}
	return f.joined
}
