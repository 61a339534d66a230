package standing

import (
	"context"
	"hash/maphash"
	"maps"
	"sync"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

const (
	// sweepEvery is how long a change of status can go unnoticed, unless the
	// network is so large that sweeps would take over 1/sweepShare of a CPU.
	sweepEvery = 10 * time.Second
	sweepShare = 1000
	pruneEvery = time.Minute
)

// dates tell since when each pair has had its status.
//
// Discovery dates exclusions. What follows from the chain's head or from queries
// has no event to date it, so Watch looks at every pair now and then. Only a pair
// that has been something other than ready takes memory: 16 bytes in a map.
type dates struct {
	mu      sync.Mutex      // comes after a page's
	marks   map[uint64]mark // by the hash of a pairKey
	sweep   uint8
	sweptAt time.Time
}

type pairKey struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

// mark is a pair's status when last seen. No mark means ready since Indexing.Since.
type mark struct {
	since uint32 // Unix time
	rank  uint8
	sweep uint8 // the last one that met the pair
}

// Watch notes changes of status, and forgets idle pairs, until ctx ends.
func (b *Book) Watch(ctx context.Context, current func() *discovery.Snapshot) error {
	sweep, prune := time.NewTicker(sweepEvery), time.NewTicker(pruneEvery)
	defer sweep.Stop()
	defer prune.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-prune.C:
			b.prune(now)
		case <-sweep.C:
			if snapshot := current(); snapshot != nil {
				began := time.Now()
				b.sweepOver(snapshot, began)
				sweep.Reset(min(max(sweepEvery, sweepShare*time.Since(began)), activeFor/2))
			}
		}
	}
}

func (b *Book) sweepOver(snapshot *discovery.Snapshot, now time.Time) {
	for deployment := range snapshot.AllOffered() {
		proven := false
		for v := range b.views(deployment, deployment.Indexings, now) {
			b.since(&v)
			proven = proven || v.proves()
		}
		if proven {
			b.Page(deployment.ID, now).Prove()
		}
	}
	d := &b.dates
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.marks, func(_ uint64, last mark) bool { return last.sweep != d.sweep })
	d.sweep, d.sweptAt = d.sweep+1, now
}

// since notes the pair's status, and returns when it began, to the second.
func (b *Book) since(v *view) time.Time {
	status, _ := v.status()
	// Indexing.Since also moves with the health of a pair that stays blocked.
	dated, blocked := v.indexing.Since.Unix(), status == StatusBlocked
	if !blocked && (v.indexing.Barred() || v.unheard() || v.indexing.Health != discovery.Healthy) {
		return time.Unix(dated, 0)
	}
	key := maphash.Comparable(b.seed, pairKey{v.deployment.ID, v.indexing.Indexer.ID})
	d := &b.dates
	d.mu.Lock()
	defer d.mu.Unlock()
	was := StatusReady
	last, marked := d.marks[key]
	if marked && (blocked || int64(last.since) >= dated) {
		was = Statuses()[last.rank]
	} else if status == StatusReady {
		return time.Unix(dated, 0)
	}
	if status != was {
		began := clock.Later(v.began(status, was), clock.Later(v.indexing.Since, d.sweptAt))
		last = mark{since: uint32(began.Unix()), rank: uint8(status.Rank())}
	}
	last.sweep = d.sweep
	d.marks[key] = last
	return time.Unix(int64(last.since), 0)
}

// began returns the time of the event behind a change of status.
func (v *view) began(status, was Status) time.Time {
	switch {
	case status == StatusBlocked:
		return v.indexing.Since
	case status == StatusUnhealthy && !v.blamedAt.IsZero():
		return v.blamedAt
	case status == StatusUnhealthy:
		return v.known.troubleSince.Time(v.now)
	case status == StatusSyncing, was == StatusSyncing:
		return v.progress.SeenAt
	case status == StatusActive:
		return v.known.activeSince.Time(v.now)
	case was == StatusActive && v.known != nil:
		return v.known.answeredAt.Time(v.now).Add(activeFor)
	default: // its record has expired
		return v.now
	}
}
