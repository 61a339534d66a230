package answers

import (
	"container/list"
	"slices"
	"sync"
	"time"

	"graphgateway/graph"
)

const (
	maxShards     = 16
	leastShard    = 16 << 20
	entryOverhead = 1024 // its outcome and attestation, and its places in the map and the lists
	// One answer may take this part of a shard.
	largestPart = 4
	// Callers share this many accounts, by a hash that they cannot foresee.
	owners = 256
)

// shard is the flights and the entries of some requests.
type shard struct {
	maxBytes int64

	mu      sync.Mutex
	flights map[flightKey]*flight
	entries map[key]*entry
	bytes   int64
	owners  [owners]owner
}

// owner holds the entries that a caller's searches fetched, the last used first.
type owner struct {
	bytes        int64
	short, final list.List
}

func newShards(maxBytes int64) []shard {
	shards := make([]shard, min(max(maxBytes/leastShard, 1), maxShards))
	for i := range shards {
		s := &shards[i]
		s.maxBytes, s.flights, s.entries = maxBytes/int64(len(shards)), map[flightKey]*flight{}, map[key]*entry{}
	}
	return shards
}

func (e *entry) size() int64 {
	return int64(entryOverhead + len(e.key.body) + cap(e.outcome.Body) + cap(e.outcome.PinnedRequest))
}

func (e *entry) list() *list.List {
	if e.final {
		return &e.owner.final
	}
	return &e.owner.short
}

// get may return an entry that is no longer current.
func (s *shard) get(deployment graph.DeploymentID, body []byte, quorum int) *entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[key{deployment, string(body), quorum}]
	if e != nil && e.final { // the others stay in the order in which they expire
		e.list().MoveToFront(e.place)
	}
	return e
}

func (s *shard) put(e *entry, owner uint64) {
	if e.size() > s.maxBytes/largestPart {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.entries[e.key]; old != nil {
		if old.began.After(e.began) {
			return
		}
		s.remove(old)
	}
	e.owner = &s.owners[owner%owners]
	e.place, s.entries[e.key] = e.list().PushFront(e), e
	e.owner.bytes, s.bytes = e.owner.bytes+e.size(), s.bytes+e.size()
	for s.bytes > s.maxBytes {
		s.remove(s.largestOwner().leastUseful())
	}
}

func (s *shard) largestOwner() *owner {
	largest := &s.owners[0]
	for i := range s.owners {
		if s.owners[i].bytes > largest.bytes {
			largest = &s.owners[i]
		}
	}
	return largest
}

// leastUseful is the entry that has gone unused the longest among the kind that there is more of.
func (o *owner) leastUseful() *entry {
	return oldest(slices.MaxFunc([]*list.List{&o.short, &o.final}, func(a, b *list.List) int { return a.Len() - b.Len() }))
}

func oldest(entries *list.List) *entry {
	if entries.Len() == 0 {
		return nil
	}
	e, _ := entries.Back().Value.(*entry)
	return e
}

func (s *shard) remove(e *entry) {
	e.list().Remove(e.place)
	delete(s.entries, e.key)
	e.owner.bytes, s.bytes = e.owner.bytes-e.size(), s.bytes-e.size()
}

func (s *shard) sweep(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.owners {
		for _, entries := range [...]*list.List{&s.owners[i].short, &s.owners[i].final} {
			for e := oldest(entries); e != nil && now.Sub(e.began) >= e.life; e = oldest(entries) {
				s.remove(e)
			}
		}
	}
}

func (s *shard) used() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bytes
}
