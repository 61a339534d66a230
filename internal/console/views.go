package console

import (
	"fmt"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/text"
	"graphgateway/internal/standing"
)

// maxShown bounds a text that an indexer or a manifest's author chose.
const maxShown = 256

// Reasons for being offline that no pair has.
const (
	reasonNoAllocations graph.Reason = "no_allocations"
	reasonNoVersions    graph.Reason = "no_valid_versions"
)

// tally counts by the Rank of a status. It is spelled as an object, with the total.
type tally [7]int

func (t tally) MarshalJSON() ([]byte, error) {
	out, total := []byte("{"), 0
	for rank, status := range standing.Statuses() {
		out, total = fmt.Appendf(out, "%q:%d,", status, t[rank]), total+t[rank]
	}
	return fmt.Appendf(out, `"total":%d}`, total), nil
}

// best sums up pairs: what a query can get from them is what the best one gives.
func (t tally) best() standing.Status {
	for rank, count := range t {
		if count > 0 {
			return standing.Statuses()[rank]
		}
	}
	return standing.StatusOffline
}

func (c *call) count(into *tally, deployment *discovery.Deployment, indexings ...*discovery.Indexing) {
	c.book.Survey(deployment, indexings, c.now, func(_ *discovery.Indexing, status standing.Status) { into[status.Rank()]++ })
}

// identity is how an indexer is named to this caller.
type identity struct {
	ID      graph.IndexerID `json:"id"`
	Own     bool            `json:"own"`
	Partner bool            `json:"partner,omitempty"`
	Name    string          `json:"name,omitempty"`
	URL     string          `json:"url,omitempty"`
}

// identify shows no URL's user or query. An unpaid indexer's path may hold a key too.
func (c *call) identify(indexer *discovery.Indexer) identity {
	shown := identity{ID: indexer.ID, Own: indexer.Own, Partner: indexer.Partner, Name: indexer.Name}
	switch u := indexer.URL; {
	case u == nil, indexer.Unpaid() && c.public:
	case indexer.Unpaid():
		shown.URL = u.Scheme + "://" + u.Host
	default:
		shown.URL = text.Clip(u.Scheme+"://"+u.Host+u.Path, maxShown)
	}
	return shown
}

type indexerView struct {
	identity
	Status standing.Status `json:"status"`
	// These three are set while it is excluded as a whole.
	Reason graph.Reason `json:"reason,omitempty"`
	Detail string       `json:"detail,omitempty"`
	Since  time.Time    `json:"since,omitzero"`

	Pairs            tally     `json:"pairs"`
	StakeGRT         float64   `json:"stake_grt"`
	Version          string    `json:"version,omitempty"`
	GraphNodeVersion string    `json:"graph_node_version,omitempty"`
	ProbedAt         time.Time `json:"probed_at,omitzero"`
	ProbeError       string    `json:"probe_error,omitempty"`
}

func (c *call) indexerTally(indexer *discovery.Indexer) (pairs tally) {
	for deployment, indexing := range c.snapshot.Indexings(indexer.ID) {
		c.count(&pairs, deployment, indexing)
	}
	return pairs
}

// indexerTallies is indexerTally for all. One pass spares a search for every pair.
func (c *call) indexerTallies() map[graph.IndexerID]*tally {
	tallies := map[graph.IndexerID]*tally{}
	for indexer := range c.snapshot.Indexers() {
		tallies[indexer.ID] = new(tally)
	}
	for deployment := range c.snapshot.AllOffered() {
		c.book.Survey(deployment, deployment.Indexings, c.now, func(indexing *discovery.Indexing, status standing.Status) {
			tallies[indexing.Indexer.ID][status.Rank()]++
		})
	}
	return tallies
}

func indexerStatus(indexer *discovery.Indexer, pairs tally) standing.Status {
	if indexer.Excluded != nil {
		return standing.ExcludedStatus(indexer.Excluded.Reason)
	}
	return pairs.best()
}

func (c *call) indexerView(indexer *discovery.Indexer, pairs tally) indexerView {
	view := indexerView{
		identity: c.identify(indexer), Pairs: pairs, StakeGRT: indexer.Stake.GRT(), ProbedAt: indexer.ProbedAt.UTC(),
		Version: text.Clip(indexer.Version, maxShown), GraphNodeVersion: text.Clip(indexer.GraphNodeVersion, maxShown),
	}
	view.Status = indexerStatus(indexer, view.Pairs)
	if excluded := indexer.Excluded; excluded != nil {
		view.Reason, view.Detail, view.Since = excluded.Reason, excluded.Detail, indexer.Since.Truncate(time.Second).UTC()
	}
	if !c.public {
		view.ProbeError = indexer.ProbeError
	}
	return view
}

type deploymentView struct {
	ID         graph.DeploymentID `json:"id"`
	Names      []string           `json:"names,omitempty"`
	Status     standing.Status    `json:"status"`
	Reason     graph.Reason       `json:"reason,omitempty"`
	Agreement  standing.Agreement `json:"agreement,omitempty"`
	Chain      string             `json:"chain"`
	StartBlock uint64             `json:"start_block"`
	Head       uint64             `json:"head,omitzero"`
	Pairs      tally              `json:"pairs"`
}

func (c *call) deploymentTally(deployment *discovery.Deployment) (pairs tally) {
	c.count(&pairs, deployment, deployment.Indexings...)
	return pairs
}

func (c *call) deploymentStatus(deployment *discovery.Deployment) standing.Status {
	return c.deploymentTally(deployment).best()
}

func (c *call) deploymentView(deployment *discovery.Deployment) deploymentView {
	view := deploymentView{
		ID: deployment.ID, Chain: text.Clip(deployment.Chain, maxShown), StartBlock: deployment.StartBlock, Pairs: c.deploymentTally(deployment),
		Agreement: c.book.Agreement(deployment.ID), Names: c.names[deployment.ID],
	}
	if view.Status = view.Pairs.best(); len(deployment.Indexings) == 0 {
		view.Reason = reasonNoAllocations
	} else {
		view.Head = c.book.Head(deployment).Number
	}
	return view
}

// subgraphView has the status, agreement, chain and pairs of the version that is served.
type subgraphView struct {
	ID           graph.SubgraphID    `json:"id"`
	Status       standing.Status     `json:"status"`
	Reason       graph.Reason        `json:"reason,omitempty"`
	Serving      *graph.DeploymentID `json:"serving,omitempty"`
	Agreement    standing.Agreement  `json:"agreement,omitempty"`
	Chain        string              `json:"chain,omitempty"`
	VersionCount int                 `json:"version_count"`
	Pairs        tally               `json:"pairs"`
}

// serving returns the version that a query would get, or nil.
func (c *call) serving(subgraph *discovery.Subgraph) *discovery.Deployment {
	return c.book.Choose(c.snapshot, subgraph.Versions, c.now).Likely
}

func (c *call) subgraphStatus(subgraph *discovery.Subgraph) standing.Status {
	if serving := c.serving(subgraph); serving != nil {
		return c.deploymentStatus(serving)
	}
	return standing.StatusOffline
}

func (c *call) subgraphView(subgraph *discovery.Subgraph) subgraphView {
	view := subgraphView{ID: subgraph.ID, VersionCount: len(subgraph.Versions)}
	switch serving := c.serving(subgraph); {
	case serving != nil:
		view.Serving, view.Chain, view.Pairs = &serving.ID, text.Clip(serving.Chain, maxShown), c.deploymentTally(serving)
		view.Agreement = c.book.Agreement(serving.ID)
	case len(subgraph.Versions) == 0:
		view.Reason = reasonNoVersions
	default:
		view.Reason = reasonNoAllocations
	}
	view.Status = view.Pairs.best()
	return view
}

type pairView struct {
	standing.Pair
	Names     []string           `json:"names,omitempty"` // the deployment's
	URL       string             `json:"indexer_url,omitempty"`
	Chain     string             `json:"chain"`
	Agreement standing.Agreement `json:"agreement,omitempty"` // the deployment's
}

func (c *call) pairStatus(p pair) standing.Status {
	var one tally
	c.count(&one, p.deployment, p.indexing)
	return one.best()
}

func (c *call) pairView(p pair) pairView {
	d := p.deployment
	return pairView{c.book.Pair(d, p.indexing), c.names[d.ID], c.identify(p.indexing.Indexer).URL, text.Clip(d.Chain, maxShown), c.book.Agreement(d.ID)}
}
