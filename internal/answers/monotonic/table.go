package monotonic

import (
	"container/list"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/chain"
)

const (
	maxFloors = 1 << 16
	// patience is how long a floor stands while an indexer that may have its block is down.
	patience = 30 * time.Second
)

type key struct {
	account    [16]byte
	deployment graph.DeploymentID
}

type entry struct {
	floor
	missedAt time.Time // of the first search that failed the floor since it was last met
	lead     lead
	place    *list.Element
}

// table holds the floors that were used last.
type table struct {
	size int

	mu       sync.Mutex
	entries  map[key]*entry
	byUse    list.List        // of keys, the last used first
	unshared map[key]struct{} // nil if nothing is shared
}

func newTable(size int, shared bool) *table {
	t := &table{size: size, entries: map[key]*entry{}}
	if shared {
		t.unshared = map[key]struct{}{}
	}
	return t
}

// use returns the key's entry, which it makes if need be. The caller holds mu.
func (t *table) use(k key) *entry {
	if e := t.entries[k]; e != nil {
		t.byUse.MoveToFront(e.place)
		return e
	}
	if len(t.entries) == t.size {
		oldest, _ := t.byUse.Remove(t.byUse.Back()).(key)
		delete(t.entries, oldest)
		delete(t.unshared, oldest)
	}
	e := &entry{place: t.byUse.PushFront(k)}
	t.entries[k] = e
	return e
}

// set changes a floor on this replica's own account. The caller holds mu.
func (t *table) set(k key, e *entry, next floor) {
	if t.unshared != nil && next != e.floor {
		t.unshared[k] = struct{}{}
	}
	e.floor, e.missedAt = next, time.Time{}
}

func (t *table) get(k key) floor {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.use(k).floor
}

// begin returns a query's floor, and the indexer that it should do without, if any.
func (t *table) begin(k key, head *chain.Head, now time.Time) (floor, *graph.IndexerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.use(k)
	alone := e.block > head.Number && head.Span(e.block-head.Number) <= widestLead
	return e.floor, e.lead.review(alone, now)
}

func (t *table) recall(k key, needed bool, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.use(k).lead.recall(needed, now)
}

// raise takes in an answer.
func (t *table) raise(k key, block uint64, vouchers []graph.IndexerID, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.use(k); block >= e.block {
		t.set(k, e, e.raised(block, now))
		for _, indexer := range vouchers {
			e.lead.answeredBy(indexer)
		}
	}
}

// missed notes a search that failed the floor, and returns for how long all have.
func (t *table) missed(k key, now time.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.use(k)
	if e.missedAt.IsZero() {
		e.missedAt = now
	}
	return now.Sub(e.missedAt)
}

// lower does nothing if another query has moved the floor meanwhile.
func (t *table) lower(k key, from floor, block uint64, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.use(k)
	if e.block != from.block || e.loweredAt != from.loweredAt {
		return false
	}
	t.set(k, e, e.lowered(block, now))
	return true
}

// merge takes in another replica's floor.
func (t *table) merge(k key, theirs floor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.use(k)
	next := e.merged(theirs)
	if next.block != e.block {
		e.missedAt = time.Time{}
	}
	e.floor = next
}

// takeUnshared returns up to limit floors that have changed here. If they do not
// reach the others, they must be given to putBack.
func (t *table) takeUnshared(limit int) map[key]floor {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := map[key]floor{}
	for k := range t.unshared {
		if len(taken) == limit {
			break
		}
		taken[k] = t.entries[k].floor
		delete(t.unshared, k)
	}
	return taken
}

func (t *table) putBack(floors map[key]floor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for k := range floors {
		if t.entries[k] != nil {
			t.unshared[k] = struct{}{}
		}
	}
}
