package discovery

import (
	"slices"

	"graphgateway/graph"
)

// catalog is the part of a snapshot that probes do not change. Most of it is never
// queried, so it is packed: its lists are sorted by id, refer to each other by
// position, and hold no pointer for the collector to follow.
type catalog struct {
	subgraphs   []subgraphEntry
	deployments []deploymentEntry
	versions    []uint32 // each subgraph's deployments in turn, on any chain
	publishers  []uint32 // each deployment's subgraphs in turn
	chains      []string
	unpublished []uint32 // the deployments that only unpaid indexers know

	subgraphIndex, deploymentIndex idIndex

	aliases map[string]*Subgraph
	block   graph.Block
}

type subgraphEntry struct {
	id          graph.SubgraphID
	versionsEnd uint32
}

type deploymentEntry struct {
	id                   graph.DeploymentID
	startBlock           uint64
	chain, publishersEnd uint32
}

func (c *catalog) deploymentID(i int) *[32]byte { return (*[32]byte)(&c.deployments[i].id) }
func (c *catalog) subgraphID(i int) *[32]byte   { return (*[32]byte)(&c.subgraphs[i].id) }

func (c *catalog) find(id graph.DeploymentID) (int, bool) {
	return c.deploymentIndex.find(id, c.deploymentID)
}

func (c *catalog) findSubgraph(id graph.SubgraphID) (int, bool) {
	return c.subgraphIndex.find(id, c.subgraphID)
}

// versionsOf returns the positions of the deployments of the subgraph at a position.
func (c *catalog) versionsOf(i int) []uint32 {
	if i == 0 {
		return c.versions[:c.subgraphs[0].versionsEnd]
	}
	return c.versions[c.subgraphs[i-1].versionsEnd:c.subgraphs[i].versionsEnd]
}

// publishersOf is the reverse of versionsOf.
func (c *catalog) publishersOf(i int) []uint32 {
	if i == 0 {
		return c.publishers[:c.deployments[0].publishersEnd]
	}
	return c.publishers[c.deployments[i-1].publishersEnd:c.deployments[i].publishersEnd]
}

// deployment unpacks the one at a position, without indexings.
func (c *catalog) deployment(i int) *Deployment {
	entry := &c.deployments[i]
	d := &Deployment{ID: entry.id, Chain: c.chains[entry.chain], StartBlock: entry.startBlock}
	for _, position := range c.publishersOf(i) {
		d.Subgraphs = append(d.Subgraphs, c.subgraphs[position].id)
	}
	return d
}

// describes reports whether unpacking a position would give d again.
func (c *catalog) describes(i int, d *Deployment) bool {
	entry := &c.deployments[i]
	return c.chains[entry.chain] == d.Chain && entry.startBlock == d.StartBlock &&
		slices.EqualFunc(c.publishersOf(i), d.Subgraphs, func(position uint32, id graph.SubgraphID) bool { return c.subgraphs[position].id == id })
}
