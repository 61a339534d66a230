// Package standing keeps what is known of each indexer on each deployment, from
// its status and from its replies, and so which version of a subgraph to serve.
//
// Invariants:
//   - What it tells of an indexer is an estimate, fit only to order indexers. It
//     withholds a request only on the strength of that indexer's recent replies.
//   - A client's mistake leaves no mark that any other request can feel.
//   - No lock is wider than one deployment, and memory is bounded by the pairs in
//     recent use.
package standing

import (
	"hash/maphash"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
)

const (
	// recordLife bounds memory, and metric labels, to the pairs in recent use.
	recordLife = time.Hour
	// provenLife keeps a version in use through a subgraph's quiet days.
	provenLife = 7 * 24 * time.Hour
)

// Book holds what queries have taught us. It is safe for concurrent use.
type Book struct {
	chains *chain.Set
	pages  sync.Map // graph.DeploymentID → *Page
	seed   maphash.Seed
	dates  dates
}

// Page is one deployment's share of a Book.
type Page struct {
	book *Book
	text string
	// findings are the auditor's, and keep the page from being pruned.
	findings atomic.Pointer[findings]

	mu         sync.Mutex
	records    records
	usedAt     time.Time
	sinceProbe int  // queries
	proven     bool // an answer has shown it to be fresh, and it has not fallen back since
}

// records are sorted by indexer.
type records []*record

// NewBook returns an empty Book. Watch keeps its memory and its dates in order.
func NewBook(chains *chain.Set) *Book {
	return &Book{chains: chains, seed: maphash.MakeSeed(), dates: dates{marks: map[uint64]mark{}}}
}

// Page returns the page of a deployment that is being queried.
func (b *Book) Page(deployment graph.DeploymentID, now time.Time) *Page {
	page := b.Peek(deployment)
	if page == nil {
		found, _ := b.pages.LoadOrStore(deployment, &Page{book: b, text: deployment.String(), usedAt: now})
		page, _ = found.(*Page)
	}
	page.mu.Lock()
	defer page.mu.Unlock()
	page.usedAt = now
	return page
}

// String returns the deployment's id, which is slow to spell.
func (p *Page) String() string { return p.text }

// Chain returns the chain that a copy's block numbers count for.
func (b *Book) Chain(deployment *discovery.Deployment, indexing *discovery.Indexing) *chain.Chain {
	return b.chains.Chain(deployment.ChainOf(indexing))
}

// Head returns the head of a deployment's chain: the manifest's, unless every
// copy that has told its progress follows another.
func (b *Book) Head(deployment *discovery.Deployment) *chain.Head {
	name := deployment.Chain
	for _, indexing := range deployment.Indexings {
		if indexing.ProbedAt.IsZero() {
			continue
		}
		if name = deployment.ChainOf(indexing); name == deployment.Chain {
			break
		}
	}
	return b.chains.Chain(name).Head()
}

// Peek is Page without the use. It returns nil for a deployment that has had no recent query.
func (b *Book) Peek(deployment graph.DeploymentID) *Page {
	found, _ := b.pages.Load(deployment)
	page, _ := found.(*Page)
	return page
}

// InUse lists the deployments that have had a query in the last hour.
func (b *Book) InUse() iter.Seq[graph.DeploymentID] {
	return func(yield func(graph.DeploymentID) bool) {
		now := time.Now()
		for deployment, page := range b.all() {
			if now.Sub(page.UsedAt()) <= recordLife && !yield(deployment) {
				return
			}
		}
	}
}

func (b *Book) all() iter.Seq2[graph.DeploymentID, *Page] {
	return func(yield func(graph.DeploymentID, *Page) bool) {
		b.pages.Range(func(key, value any) bool {
			deployment, _ := key.(graph.DeploymentID)
			page, _ := value.(*Page)
			return yield(deployment, page)
		})
	}
}

// views yields each of a deployment's indexings as it stands. It holds the page's
// mutex meanwhile, and makes no page, so it is cheap enough for the whole network.
func (b *Book) views(deployment *discovery.Deployment, indexings []*discovery.Indexing, now time.Time) iter.Seq[view] {
	return func(yield func(view) bool) {
		var known records
		page := b.Peek(deployment.ID)
		if page != nil {
			page.mu.Lock()
			defer page.mu.Unlock()
			known = page.records
		}
		for _, indexing := range indexings {
			v := b.view(deployment, indexing, known.of(indexing.Indexer.ID), now)
			if v.blamedAt = page.blamedAt(indexing.Indexer.ID); !yield(v) {
				return
			}
		}
	}
}

func (b *Book) prune(now time.Time) {
	for deployment, page := range b.all() {
		page.mu.Lock()
		page.records = slices.DeleteFunc(page.records, func(r *record) bool { return r.askedAt.Age(now) > recordLife })
		for _, r := range page.records {
			r.refusals.prune(now)
		}
		if idle := now.Sub(page.usedAt); (idle > provenLife || idle > recordLife && !page.proven) && page.findings.Load() == nil {
			b.pages.Delete(deployment)
		}
		page.mu.Unlock()
	}
}

// record returns the indexer's record, new if need be. The caller holds p.mu.
func (p *Page) record(indexer graph.IndexerID) *record {
	i, known := p.records.search(indexer)
	if !known {
		p.records = slices.Insert(p.records, i, &record{indexer: indexer})
	}
	return p.records[i]
}

func (all records) search(indexer graph.IndexerID) (int, bool) {
	return slices.BinarySearchFunc(all, indexer, func(r *record, id graph.IndexerID) int { return r.indexer.Compare(id) })
}

// of returns the indexer's record, or nil.
func (all records) of(indexer graph.IndexerID) *record {
	if i, known := all.search(indexer); known {
		return all[i]
	}
	return nil
}
