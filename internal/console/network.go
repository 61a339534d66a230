package console

import (
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/standing"
)

// network serves /network/.
type network struct {
	router
	book     *standing.Book
	snapshot func() *discovery.Snapshot
	public   *allowance                             // nil on the private port
	names    func() map[graph.DeploymentID][]string // nil on the public port
}

// PublicNetwork returns the network API for strangers. It leaves out probe errors,
// subgraphs' names and unpaid indexers' URLs, and takes at most a twentieth of one core.
func PublicNetwork(book *standing.Book, snapshot func() *discovery.Snapshot) Routes {
	return newNetwork(&network{book: book, snapshot: snapshot, public: &allowance{milliseconds: rate.NewLimiter(publicMsPerSecond, publicBurstMs)}})
}

func newNetwork(n *network) *network {
	route(n, "stats", (*call).stats)
	route(n, "indexers", (*call).indexers)
	route(n, "indexers/{id}", (*call).indexer)
	route(n, "deployments", (*call).deployments)
	route(n, "deployments/{id}", (*call).deployment)
	route(n, "subgraphs", (*call).subgraphs)
	route(n, "subgraphs/{id}", (*call).subgraph)
	return n
}

// call is one request, answered from one snapshot.
type call struct {
	book     *standing.Book
	snapshot *discovery.Snapshot
	now      time.Time
	public   bool
	names    map[graph.DeploymentID][]string
	id       string
	selector selector
	search   *search
}

func route[V any](n *network, path string, answer func(*call) (V, *problem)) {
	n.handle("GET /network/"+path, endpoint(func(r *http.Request) (view V, failure *problem) {
		c := &call{book: n.book, public: n.public != nil, id: r.PathValue("id")}
		if c.selector, failure = readSelector(r.URL.RawQuery); failure != nil {
			return view, failure
		}
		work := func() {
			if c.snapshot = n.snapshot(); c.snapshot == nil {
				failure = &problem{http.StatusServiceUnavailable, "the gateway has not read the network yet"}
				return
			}
			if n.names != nil {
				c.names = n.names()
			}
			c.now, c.search = time.Now(), newSearch(c.selector.search)
			view, failure = answer(c)
		}
		if !c.public {
			work()
		} else if !n.public.spend(work) {
			failure = &problem{http.StatusTooManyRequests, "the network API is busy"}
		}
		return view, failure
	}))
}

const (
	publicMsPerSecond = 50
	publicBurstMs     = 500
)

// allowance charges calls for the time that they take, so that it bounds their
// cost whatever the network's size.
type allowance struct {
	mu           sync.Mutex
	milliseconds *rate.Limiter
}

func (a *allowance) spend(work func()) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	started := time.Now()
	if !a.milliseconds.AllowN(started, 1) {
		return false
	}
	work()
	for owed := int(time.Since(started).Milliseconds()); owed > 0; owed -= publicBurstMs {
		a.milliseconds.ReserveN(started, min(owed, publicBurstMs)) // it refuses more at once
	}
	return true
}

func (c *call) indexers() (page[indexerView], *problem) {
	tallies := c.indexerTallies()
	return listing[*discovery.Indexer, indexerView]{
		matches: func(i *discovery.Indexer) bool { return c.search.indexer(c.identify(i)) },
		status:  func(i *discovery.Indexer) standing.Status { return indexerStatus(i, *tallies[i.ID]) },
		view:    func(i *discovery.Indexer) indexerView { return c.indexerView(i, *tallies[i.ID]) },
	}.page(c.snapshot.Indexers(), c.selector), nil
}

func (c *call) deployments() (page[deploymentView], *problem) {
	return c.deploymentListing().page(c.snapshot.Deployments(), c.selector), nil
}

func (c *call) deploymentListing() listing[*discovery.Deployment, deploymentView] {
	return listing[*discovery.Deployment, deploymentView]{c.matchesDeployment, c.deploymentStatus, c.deploymentView}
}

func (c *call) matchesDeployment(d *discovery.Deployment) bool {
	return c.search.deployment(d) || slices.ContainsFunc(c.names[d.ID], c.search.contains)
}

func (c *call) subgraphs() (page[subgraphView], *problem) {
	return listing[*discovery.Subgraph, subgraphView]{c.search.subgraph, c.subgraphStatus, c.subgraphView}.
		page(c.snapshot.Subgraphs(), c.selector), nil
}

// pair is one indexer's copy of one deployment.
type pair struct {
	deployment *discovery.Deployment
	indexing   *discovery.Indexing
}

func (c *call) pairListing(matches func(pair) bool) listing[pair, pairView] {
	return listing[pair, pairView]{matches, c.pairStatus, c.pairView}
}

type indexerDetail struct {
	indexerView
	Deployments page[pairView] `json:"deployments"`
}

func (c *call) indexer() (*indexerDetail, *problem) {
	id, err := graph.ParseIndexerID(c.id)
	if named := c.snapshot.Named(c.id); err != nil && named != nil {
		id = named.ID
	} else if err != nil {
		return nil, badRequest("invalid indexer address: " + err.Error())
	}
	indexer := c.snapshot.Indexer(id)
	if indexer == nil {
		return nil, notFound("no indexer with an active allocation has the address " + id.String())
	}
	pairs := func(yield func(pair) bool) {
		for deployment, indexing := range c.snapshot.Indexings(id) {
			if !yield(pair{deployment, indexing}) {
				return
			}
		}
	}
	matches := func(p pair) bool { return c.matchesDeployment(p.deployment) }
	return &indexerDetail{c.indexerView(indexer, c.indexerTally(indexer)), c.pairListing(matches).page(pairs, c.selector)}, nil
}

type deploymentDetail struct {
	deploymentView
	Subgraphs []graph.SubgraphID `json:"subgraphs"` // the first maxLimit
	Indexers  page[pairView]     `json:"indexers"`
}

func (c *call) deployment() (*deploymentDetail, *problem) {
	id, err := graph.ParseDeploymentID(c.id)
	if err != nil {
		return nil, badRequest("invalid deployment id: " + err.Error())
	}
	deployment := c.snapshot.Deployment(id)
	if deployment == nil {
		return nil, notFound("no subgraph or indexer has the deployment " + id.String())
	}
	pairs := make([]pair, len(deployment.Indexings))
	for i, indexing := range deployment.Indexings {
		pairs[i] = pair{deployment, indexing}
	}
	matches := func(p pair) bool { return c.search.indexer(c.identify(p.indexing.Indexer)) }
	return &deploymentDetail{
		c.deploymentView(deployment),
		append([]graph.SubgraphID{}, deployment.Subgraphs[:min(len(deployment.Subgraphs), maxLimit)]...),
		c.pairListing(matches).page(slices.Values(pairs), c.selector),
	}, nil
}

type subgraphDetail struct {
	subgraphView
	Versions page[deploymentView] `json:"versions"` // newest first
}

func (c *call) subgraph() (*subgraphDetail, *problem) {
	id, err := graph.ParseSubgraphID(c.id)
	if err != nil {
		return nil, badRequest("invalid subgraph id: " + err.Error())
	}
	subgraph := c.snapshot.Subgraph(id)
	if subgraph == nil {
		return nil, notFound("no published subgraph has the id " + id.String())
	}
	versions := make([]*discovery.Deployment, len(subgraph.Versions))
	for i, version := range subgraph.Versions {
		versions[i] = c.snapshot.Deployment(version)
	}
	return &subgraphDetail{c.subgraphView(subgraph), c.deploymentListing().page(slices.Values(versions), c.selector)}, nil
}

type statsView struct {
	Indexers    tally `json:"indexers"`
	Deployments tally `json:"deployments"`
	Subgraphs   tally `json:"subgraphs"`
	Pairs       tally `json:"pairs"`
	// The network subgraph's block; absent while there are only own indexers.
	Block     uint64    `json:"network_block,omitzero"`
	BlockTime time.Time `json:"network_block_time,omitzero"`
}

func (c *call) stats() (statsView, *problem) {
	block := c.snapshot.NetworkBlock()
	stats := statsView{Block: block.Number, BlockTime: block.Time.UTC()}
	for id, pairs := range c.indexerTallies() {
		stats.Indexers[indexerStatus(c.snapshot.Indexer(id), *pairs).Rank()]++
		for rank, count := range pairs {
			stats.Pairs[rank] += count
		}
	}
	for deployment := range c.snapshot.Deployments() {
		stats.Deployments[c.deploymentStatus(deployment).Rank()]++
	}
	for subgraph := range c.snapshot.Subgraphs() {
		stats.Subgraphs[c.subgraphStatus(subgraph).Rank()]++
	}
	return stats, nil
}
