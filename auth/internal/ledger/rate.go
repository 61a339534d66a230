package ledger

import (
	"hash/maphash"
	"sync"
	"time"
)

const (
	// burstWindow is how much of its rate a key or caller may use at once.
	burstWindow = time.Second

	callerShards    = 64
	callersPerShard = 4096
	// maxUnshared bounds the meters waiting for Redis; the rest stay local.
	maxUnshared = callerShards * callersPerShard
)

// meterID names a key's meter, or with perCaller that of one of its callers.
type meterID struct {
	account   ID
	caller    [16]byte
	perCaller bool
}

// meter is a token bucket kept as the moment when it will be full again (GCRA).
// Each query moves that moment on by its cost, 1/rate. Replicas add their costs
// to one such moment in Redis and adopt the result, so whatever they admit in
// excess between two exchanges is paid back afterwards. The long-run rate is thus
// the limit however the load is spread; at worst, N replicas admit N bursts at once.
type meter struct {
	id meterID

	mu            sync.Mutex
	fullAt        time.Time
	unshared      time.Duration // costs that Redis has not been told
	unsharedSince time.Time
}

func queryCost(rate float64) time.Duration {
	const year = 365 * 24 * time.Hour
	return time.Duration(max(1, min(float64(time.Second)/rate, float64(year))))
}

// wait returns how long until a query is allowed. The caller holds m.mu.
func (m *meter) wait(cost time.Duration, now time.Time) time.Duration {
	if !m.fullAt.After(now) {
		return 0
	}
	return max(0, m.fullAt.Sub(now)+cost-max(burstWindow, cost))
}

// take charges a query, and queues m in outbox if there is one. The caller holds m.mu.
func (m *meter) take(cost time.Duration, now time.Time, outbox *inbox[*meter]) {
	m.fullAt = now.Add(max(m.fullAt.Sub(now), 0) + cost)
	switch {
	case m.unshared > 0:
		m.unshared += cost
	case outbox != nil && outbox.size.Load() < maxUnshared:
		m.unshared, m.unsharedSince = cost, now
		outbox.add(m)
	}
}

// handOver returns the costs to tell Redis, and when the first of them arose.
func (m *meter) handOver() (time.Duration, time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	costs := m.unshared
	m.unshared = 0
	return costs, m.unsharedSince
}

// adopt takes in the moment that all replicas' queries add up to.
func (m *meter) adopt(fullAt time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if fullAt = fullAt.Add(m.unshared); fullAt.After(m.fullAt) {
		m.fullAt = fullAt
	}
}

// callerMeters holds a bounded number of callers' meters, for all keys together.
type callerMeters struct {
	seed   maphash.Seed
	shards [callerShards]callerShard
}

type callerShard struct {
	mu     sync.Mutex // taken before a meter's
	meters map[meterID]*meter
}

func (c *callerMeters) get(id meterID) *meter {
	shard := &c.shards[maphash.Comparable(c.seed, id)%callerShards]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	m := shard.meters[id]
	if m == nil {
		if shard.meters == nil {
			shard.meters = map[meterID]*meter{}
		}
		if len(shard.meters) >= callersPerShard {
			shard.evict()
		}
		m = &meter{id: id}
		shard.meters[id] = m
	}
	return m
}

// evict forgets the idlest of a few meters, so that a flood of new addresses
// does not free the callers who are being held back.
func (s *callerShard) evict() {
	const sample = 8
	var idlest meterID
	var earliest time.Time
	seen := 0
	for id, m := range s.meters {
		m.mu.Lock()
		if seen == 0 || m.fullAt.Before(earliest) {
			idlest, earliest = id, m.fullAt
		}
		m.mu.Unlock()
		if seen++; seen == sample {
			break
		}
	}
	delete(s.meters, idlest)
}
