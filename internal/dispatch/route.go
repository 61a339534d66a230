package dispatch

import (
	"iter"
	"sync"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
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
	pairs      map[graph.IndexerID]*pair
	usedAt     time.Time
	sinceProbe int // queries
}

// pair is one indexer on one deployment, from its first attempt on. Its route's
// mutex guards all but text.
type pair struct {
	text       string // the indexer's address
	history    selection.History
	seen       sighting
	unanswered unanswered
	counts     attemptCounts

	askedAt, answeredAt time.Time
	activeSince         time.Time // of the current run of answers
	// trouble is the last failure since an answer, and troubleSince the first.
	trouble      graph.Exclusion
	troubleSince time.Time
}

// sighting is an indexer's latest block, and how stale that was when seen.
type sighting struct {
	block    uint64
	at       time.Time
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
	found, _ := r.byDeployment.LoadOrStore(deployment, &route{text: deployment.String(), pairs: map[graph.IndexerID]*pair{}, usedAt: now})
	existing, _ := found.(*route)
	return existing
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
		for indexer, p := range route.pairs {
			if now.Sub(p.askedAt) > pairLife {
				delete(route.pairs, indexer)
			}
		}
		if now.Sub(route.usedAt) > pairLife {
			r.byDeployment.Delete(deployment)
		}
		route.mu.Unlock()
	}
}

// pair returns the indexer's record, new if need be. The caller holds r.mu.
func (r *route) pair(indexer graph.IndexerID) *pair {
	p := r.pairs[indexer]
	if p == nil {
		p = &pair{text: indexer.String()}
		r.pairs[indexer] = p
	}
	return p
}

// progress merges the indexer's status with its answers. p may be nil.
func (p *pair) progress(indexing *discovery.Indexing, head *chain.Head, now time.Time) sighting {
	if p != nil && p.seen.at.After(indexing.ProbedAt) {
		return p.seen
	}
	distance := head.Distance(indexing.LatestBlock, indexing.ProbedAt)
	status := sighting{indexing.LatestBlock, indexing.ProbedAt, distance, distance}
	if p != nil && now.Sub(p.seen.at) < sightingLife {
		status.distance, status.behind = p.seen.distance, p.seen.behind
	}
	return status
}
