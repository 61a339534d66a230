package dispatch

import (
	"iter"
	"slices"
	"sync"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/instant"
	"graphgateway/selection"
)

const (
	// pairLife bounds memory, and metric labels, to the pairs in recent use.
	pairLife = time.Hour
	// sightingLife is how long what came with an answer outweighs a later status,
	// which an indexer could flatter for free.
	sightingLife = 30 * time.Second
)

// routes holds what queries have taught us, by deployment.
type routes struct{ byDeployment sync.Map } // graph.DeploymentID → *route

// route is one deployment's share of it. No lock is wider than this one.
type route struct {
	text string // the deployment's id

	mu         sync.Mutex
	pairs      pairs
	usedAt     time.Time
	sinceProbe int // queries
}

// pairs are sorted by indexer.
type pairs []*pair

// pair is one indexer on one deployment, from its first attempt on. Its route's
// mutex guards it. Pairs are most of a busy gateway's memory, so it is packed.
type pair struct {
	// trouble is the last failure since an answer, and troubleSince the first.
	trouble      *graph.Exclusion
	troubleSince instant.Instant

	indexer    graph.IndexerID
	history    selection.History
	seen       sighting
	unanswered unanswered
	counts     attemptCounts

	askedAt, answeredAt instant.Instant
	activeSince         instant.Instant // of the current run of answers
}

// sighting is an indexer's latest block, and how stale that was when seen.
type sighting struct {
	block    uint64
	at       instant.Instant
	distance time.Duration // by block numbers
	behind   time.Duration // by timestamps, where there are any
}

// find returns the deployment's route, or nil if it has had no recent query.
func (r *routes) find(deployment graph.DeploymentID) *route {
	found, _ := r.byDeployment.Load(deployment)
	existing, _ := found.(*route)
	return existing
}

func (r *routes) get(deployment graph.DeploymentID, now time.Time) *route {
	if existing := r.find(deployment); existing != nil {
		return existing
	}
	found, _ := r.byDeployment.LoadOrStore(deployment, &route{text: deployment.String(), usedAt: now})
	existing, _ := found.(*route)
	return existing
}

// records yields each of a deployment's indexings with its record, or nil. It
// holds the route's mutex meanwhile, and makes no route.
func (r *routes) records(deployment graph.DeploymentID, indexings []*discovery.Indexing) iter.Seq2[*discovery.Indexing, *pair] {
	return func(yield func(*discovery.Indexing, *pair) bool) {
		var known pairs
		if route := r.find(deployment); route != nil {
			route.mu.Lock()
			defer route.mu.Unlock()
			known = route.pairs
		}
		for _, indexing := range indexings {
			if !yield(indexing, known.of(indexing.Indexer.ID)) {
				return
			}
		}
	}
}

func (r *routes) all() iter.Seq2[graph.DeploymentID, *route] {
	return func(yield func(graph.DeploymentID, *route) bool) {
		r.byDeployment.Range(func(key, value any) bool {
			deployment, _ := key.(graph.DeploymentID)
			existing, _ := value.(*route)
			return yield(deployment, existing)
		})
	}
}

func (r *routes) prune(now time.Time) {
	for deployment, route := range r.all() {
		route.mu.Lock()
		route.pairs = slices.DeleteFunc(route.pairs, func(p *pair) bool { return p.askedAt.Age(now) > pairLife })
		if now.Sub(route.usedAt) > pairLife {
			r.byDeployment.Delete(deployment)
		}
		route.mu.Unlock()
	}
}

// pair returns the indexer's record, new if need be. The caller holds r.mu.
func (r *route) pair(indexer graph.IndexerID) *pair {
	i, known := r.pairs.search(indexer)
	if !known {
		r.pairs = slices.Insert(r.pairs, i, &pair{indexer: indexer})
	}
	return r.pairs[i]
}

func (all pairs) search(indexer graph.IndexerID) (int, bool) {
	return slices.BinarySearchFunc(all, indexer, func(p *pair, id graph.IndexerID) int { return p.indexer.Compare(id) })
}

// of returns the indexer's record, or nil.
func (all pairs) of(indexer graph.IndexerID) *pair {
	if i, known := all.search(indexer); known {
		return all[i]
	}
	return nil
}

// lastTrouble is empty if there has been none since an answer.
func (p *pair) lastTrouble() graph.Exclusion {
	if p.trouble == nil {
		return graph.Exclusion{}
	}
	return *p.trouble
}

// progress merges the indexer's status with its answers. p may be nil.
func (p *pair) progress(indexing *discovery.Indexing, head *chain.Head, now time.Time) sighting {
	probedAt := instant.Of(indexing.ProbedAt)
	if p != nil && p.seen.at > probedAt {
		return p.seen
	}
	distance := head.Distance(indexing.LatestBlock, indexing.ProbedAt)
	status := sighting{indexing.LatestBlock, probedAt, distance, distance}
	if p != nil && p.seen.at.Age(now) < sightingLife {
		status.distance, status.behind = p.seen.distance, p.seen.behind
	}
	return status
}
