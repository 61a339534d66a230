package devnet

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
)

// registry is what the protocol's contracts hold. Entries carry the protocol
// block that made or ended them, and are never removed.
type registry struct {
	mu    sync.RWMutex // also guards the entries, and each Indexer's holdings
	chain protocolChain
	byID  map[graph.DeploymentID]*deployment
	keys  keySeries

	indexed *chain // the one that every manifest names

	// In order of their ids in the network subgraph.
	subgraphs   []*subgraph
	deployments []*deployment
	allocations []*allocation
	indexers    []*Indexer
}

type subgraph struct {
	id       graph.SubgraphID
	text     string
	versions []*deployment // oldest first
}

type deployment struct {
	id          graph.DeploymentID
	text        string
	subgraph    *subgraph // nil if unpublished
	version     int
	features    Features
	created     uint64
	allocations []*allocation
	chain       *chain       // the one that it really indexes
	syncLag     atomic.Int64 // how far its indexers are behind while it syncs
}

type allocation struct {
	id              graph.AllocationID
	indexer         *Indexer
	deployment      *deployment
	created, closed uint64 // closed is 0 while it is active
	serial          uint32 // in the key series
	redeemed        bool
	key             atomic.Pointer[graph.SigningKey] // made on first use
}

// holdings are one indexer's allocations.
type holdings struct {
	all    map[graph.AllocationID]*allocation
	active map[*deployment]*allocation
}

func newRegistry(own timeline, indexed *chain) *registry {
	return &registry{chain: protocolChain{timeline: own}, indexed: indexed, byID: map[graph.DeploymentID]*deployment{}}
}

// The add methods leave the tables unsorted: call them inside change.

func (r *registry) addSubgraph() *subgraph {
	id := graph.SubgraphID(derive("subgraph %d", len(r.subgraphs)))
	s := &subgraph{id: id, text: id.String()}
	r.subgraphs = append(r.subgraphs, s)
	return s
}

func (r *registry) addDeployment(of *subgraph, block uint64) *deployment {
	id := graph.DeploymentID(derive("deployment %d", len(r.deployments)))
	d := &deployment{id: id, text: id.String(), subgraph: of, created: block, chain: r.indexed}
	if of != nil {
		d.version = len(of.versions)
		of.versions = append(of.versions, d)
	}
	r.deployments = append(r.deployments, d)
	r.byID[id] = d
	return d
}

func (r *registry) addAllocation(indexer *Indexer, on *deployment, block uint64) {
	a := &allocation{indexer: indexer, deployment: on, created: block}
	a.id, a.serial = r.keys.next()
	r.allocations = append(r.allocations, a)
	on.allocations = append(on.allocations, a)
	indexer.holdings.all[a.id], indexer.holdings.active[on] = a, a
}

func (r *registry) sort() {
	slices.SortFunc(r.subgraphs, func(a, b *subgraph) int { return strings.Compare(a.text, b.text) })
	slices.SortFunc(r.deployments, compareDeployments)
	slices.SortFunc(r.allocations, func(a, b *allocation) int { return slices.Compare(a.id[:], b.id[:]) })
	slices.SortFunc(r.indexers, func(a, b *Indexer) int { return a.id.Compare(b.id) })
}

func compareDeployments(a, b *deployment) int { return slices.Compare(a.id[:], b.id[:]) }

// change applies an edit to the tables.
func (r *registry) change(edit func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	edit()
	r.sort()
}

func (r *registry) addMain(indexers []*Indexer) (main *subgraph) {
	r.change(func() {
		r.indexers = append(r.indexers, indexers...)
		main = r.addSubgraph()
		first := r.addDeployment(main, 0)
		for _, indexer := range indexers {
			r.addAllocation(indexer, first, 0)
		}
	})
	return main
}

// publish allocates on the deployment that add makes in a new protocol block.
func (r *registry) publish(indexers []*Indexer, add func(block uint64) *deployment) (d *deployment) {
	r.change(func() {
		block := r.chain.mine()
		d = add(block)
		for _, indexer := range indexers {
			r.addAllocation(indexer, d, block)
		}
	})
	return d
}

func (r *registry) reallocate(indexer *Indexer) {
	r.change(func() {
		block := r.chain.mine()
		for _, d := range indexer.holdings.deployments() {
			indexer.holdings.active[d].closed = block
			r.addAllocation(indexer, d, block)
		}
	})
}

func (h *holdings) deployments() []*deployment {
	return slices.SortedFunc(maps.Keys(h.active), compareDeployments)
}

// activeAllocation returns nil if the indexer does not serve the deployment.
func (r *registry) activeAllocation(indexer *Indexer, id graph.DeploymentID) *allocation {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return indexer.holdings.active[r.byID[id]]
}

func (r *registry) deploymentsOf(indexer *Indexer) []*deployment {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return indexer.holdings.deployments()
}

// eligible returns an allocation that is active or closed within grace, else nil.
func (r *registry) eligible(indexer *Indexer, id graph.AllocationID, grace time.Duration) (a *allocation, redeemed bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	a = indexer.holdings.all[id]
	if a == nil || a.closed != 0 && time.Since(r.chain.Block(a.closed).Time) >= grace {
		return nil, false
	}
	return a, a.redeemed
}
