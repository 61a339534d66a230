package discovery

import (
	"context"
	"time"
)

const (
	// quietGrace is how long first probes may all be silent before the indexers
	// that have answered are served without them.
	quietGrace = 2 * time.Second
	// longestGrace bounds the wait for first probes, whatever they do.
	longestGrace = 10 * time.Second
	// networkGrace is how long the network subgraph is waited for when there is
	// something else to serve.
	networkGrace = 5 * time.Second
)

// becomeReady makes the snapshot visible once it is worth serving.
func (s *Service) becomeReady(ctx context.Context, saved bool, first firstRead) {
	if saved {
		s.awaitProbes(ctx)
	}
	if !saved || !s.anyUsable() {
		s.awaitNetwork(ctx, saved, first)
		s.awaitProbes(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx.Err() == nil {
		s.visible.Store(s.current)
	}
}

func (s *Service) awaitNetwork(ctx context.Context, saved bool, first firstRead) {
	read, grace := first.succeeded, (<-chan time.Time)(nil)
	if saved || len(s.opts.OwnIndexers) > 0 || s.opts.ExpectPartners {
		read, grace = first.tried, time.After(networkGrace)
	}
	select {
	case <-read:
	case <-grace:
	case <-ctx.Done():
	}
}

// awaitProbes waits for first probes for as long as they make progress. A fixed
// grace would be too short for an indexer with thousands of deployments.
func (s *Service) awaitProbes(ctx context.Context) {
	limit := time.After(longestGrace)
	for !s.allTried() {
		select {
		case <-s.stirred:
		case <-time.After(quietGrace):
			if s.anyUsable() {
				return
			}
		case <-limit:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) allTried() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.members {
		if m.rounds == 0 && m.offer.url != nil {
			return false
		}
	}
	return true
}

func (s *Service) anyUsable() bool {
	s.mu.Lock()
	snapshot := s.current
	s.mu.Unlock()
	usable, _ := snapshot.countPairs()
	return usable > 0
}
