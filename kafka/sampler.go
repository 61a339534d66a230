package kafka

import (
	"hash/maphash"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/instant"
)

const (
	samplePeriod = 10 * time.Second
	maxSampled   = 1 << 17 // pairs a period; ten times the whole network's
)

type samplePair struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

// sampler admits each pair once a period. It forgets by dropping whole maps, so
// that no query pays for a sweep, and knows pairs by their hashes, to stay small.
type sampler struct {
	mu                sync.Mutex
	seed              maphash.Seed
	started           time.Time // of current
	current, previous map[uint64]instant.Instant
}

func (s *sampler) claim(pair samplePair, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil {
		s.seed = maphash.MakeSeed()
	}
	if s.current == nil || now.Sub(s.started) >= samplePeriod {
		s.started, s.previous, s.current = now, s.current, map[uint64]instant.Instant{}
	}
	key := maphash.Comparable(s.seed, pair)
	if max(s.current[key], s.previous[key]).Age(now) < samplePeriod || len(s.current) >= maxSampled {
		return false
	}
	s.current[key] = instant.Of(now)
	return true
}
