package kafka

import (
	"sync"
	"time"

	"graphgateway/graph"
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
// that no query pays for a sweep.
type sampler struct {
	mu                sync.Mutex
	started           time.Time // of current
	current, previous map[samplePair]time.Time
}

func (s *sampler) claim(pair samplePair, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil || now.Sub(s.started) >= samplePeriod {
		s.started, s.previous, s.current = now, s.current, map[samplePair]time.Time{}
	}
	last, seen := s.current[pair]
	if !seen {
		last, seen = s.previous[pair]
	}
	if seen && now.Sub(last) < samplePeriod || len(s.current) >= maxSampled {
		return false
	}
	s.current[pair] = now
	return true
}
