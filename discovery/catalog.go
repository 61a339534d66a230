package discovery

import (
	"bytes"
	"cmp"
	"slices"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// catalog is the part of a snapshot that probes do not change. Most of it is never
// queried, so it is packed: its lists are sorted by id, refer to each other by
// position, and hold no pointer for the collector to follow.
type catalog struct {
	subgraphs   []subgraphEntry
	deployments []deploymentEntry
	versions    []uint32 // each subgraph's deployments in turn
	publishers  []uint32 // each deployment's subgraphs in turn
	chains      []string
	// manifestNames are one for each of chains, as it was before aliases.
	manifestNames []string
	unpublished   []uint32 // the deployments that only unpaid indexers know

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

// subgraph unpacks the one at a position.
func (c *catalog) subgraph(i int) *Subgraph {
	entry, start := &c.subgraphs[i], uint32(0)
	if i > 0 {
		start = c.subgraphs[i-1].versionsEnd
	}
	versions := make([]graph.DeploymentID, entry.versionsEnd-start)
	for n, position := range c.versions[start:entry.versionsEnd] {
		versions[n] = c.deployments[position].id
	}
	return &Subgraph{ID: entry.id, Versions: versions}
}

// deployment unpacks the one at a position, without indexings.
func (c *catalog) deployment(i int) *Deployment {
	entry, start := &c.deployments[i], uint32(0)
	if i > 0 {
		start = c.deployments[i-1].publishersEnd
	}
	d := &Deployment{ID: entry.id, Chain: c.chains[entry.chain], StartBlock: entry.startBlock}
	for _, position := range c.publishers[start:entry.publishersEnd] {
		d.Subgraphs = append(d.Subgraphs, c.subgraphs[position].id)
	}
	return d
}

// newCatalog applies the settings to a topology.
func newCatalog(t *topology.Topology, offers []*offer, aliases map[string][]graph.DeploymentID, chainAliases map[string]string) *catalog {
	c := &catalog{block: t.Block}
	places := c.addDeployments(t, offers, chainAliases)
	allocated := make([]bool, len(c.deployments))
	for _, o := range offers {
		for _, p := range o.pairs {
			if i, ok := c.find(p.deployment); ok {
				allocated[i] = true
			}
		}
	}
	c.addSubgraphs(t.Subgraphs, places, allocated)
	c.addAliases(aliases)
	return c
}

// unpaidManifests are in the order of who is believed about a deployment's chain: own
// indexers that name one, those that do not, and partners.
func unpaidManifests(offers []*offer) []topology.Manifest {
	var named, unnamed, advertised []topology.Manifest
	for _, o := range offers {
		for _, h := range o.holdings {
			switch {
			case !h.told():
				unnamed = append(unnamed, topology.Manifest{ID: h.ID, Network: ownChainPrefix + h.ID.String()})
			case o.own:
				named = append(named, topology.Manifest{ID: h.ID, Network: h.Chain})
			default:
				advertised = append(advertised, topology.Manifest{ID: h.ID, Network: h.Chain})
			}
		}
	}
	return slices.Concat(named, unnamed, advertised)
}

// addDeployments returns the place in the catalog of each one in the topology.
func (c *catalog) addDeployments(t *topology.Topology, offers []*offer, chainAliases map[string]string) (places []uint32) {
	own := unpaidManifests(offers)
	source := func(position uint32) *topology.Manifest {
		if int(position) < len(t.Deployments) {
			return &t.Deployments[position]
		}
		return &own[int(position)-len(t.Deployments)]
	}
	// Sorting mostly by prefixes spares a cache miss at each comparison.
	type key struct{ prefix, position uint32 }
	order := make([]key, len(t.Deployments)+len(own))
	for i := range uint32(len(order)) {
		order[i] = key{prefixOf((*[32]byte)(&source(i).ID)), i}
	}
	slices.SortFunc(order, func(a, b key) int {
		if a.prefix != b.prefix {
			return cmp.Compare(a.prefix, b.prefix)
		}
		return cmp.Or(bytes.Compare(source(a.position).ID[:], source(b.position).ID[:]), cmp.Compare(a.position, b.position))
	})
	places, c.deployments = make([]uint32, len(order)), make([]deploymentEntry, 0, len(order))
	chains := map[string]uint32{}
	for i, k := range order {
		if m := source(k.position); i == 0 || m.ID != source(order[i-1].position).ID {
			name := cmp.Or(chainAliases[m.Network], m.Network)
			if _, known := chains[name]; !known {
				chains[name], c.chains = uint32(len(c.chains)), append(c.chains, name)
				c.manifestNames = append(c.manifestNames, m.Network)
			}
			if int(k.position) >= len(t.Deployments) {
				c.unpublished = append(c.unpublished, uint32(len(c.deployments)))
			}
			c.deployments = append(c.deployments, deploymentEntry{id: m.ID, startBlock: m.StartBlock, chain: chains[name]})
		}
		places[k.position] = uint32(len(c.deployments) - 1)
	}
	c.deploymentIndex = newIDIndex(len(c.deployments), c.deploymentID)
	return places
}

func (c *catalog) addSubgraphs(lineages []topology.Lineage, places []uint32, allocated []bool) {
	type publication struct{ deployment, subgraph uint32 }
	slices.SortFunc(lineages, func(a, b topology.Lineage) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	c.subgraphs, c.versions = make([]subgraphEntry, len(lineages)), make([]uint32, 0, len(places))
	published := make([]publication, 0, len(places))
	lastPublisher := make([]uint32, len(c.deployments)) // its position plus one
	for i, l := range lineages {
		newest := max(0, slices.IndexFunc(l.Versions, func(v uint32) bool { return allocated[places[v]] }))
		for _, v := range l.Versions {
			place := places[v]
			if last := lastPublisher[place]; last > 0 && lineages[last-1].ID == l.ID {
				continue // published twice: the newer version stands
			}
			lastPublisher[place], published = uint32(i+1), append(published, publication{place, uint32(i)})
			if c.deployments[place].chain == c.deployments[places[l.Versions[newest]]].chain {
				c.versions = append(c.versions, place)
			}
		}
		c.subgraphs[i] = subgraphEntry{l.ID, uint32(len(c.versions))}
	}
	c.subgraphIndex = newIDIndex(len(c.subgraphs), c.subgraphID)

	slices.SortFunc(published, func(a, b publication) int {
		return cmp.Or(cmp.Compare(a.deployment, b.deployment), cmp.Compare(a.subgraph, b.subgraph))
	})
	c.publishers = make([]uint32, 0, len(published))
	for place := range c.deployments {
		for ; len(published) > 0 && int(published[0].deployment) == place; published = published[1:] {
			c.publishers = append(c.publishers, published[0].subgraph)
		}
		c.deployments[place].publishersEnd = uint32(len(c.publishers))
	}
}

func (c *catalog) addAliases(aliases map[string][]graph.DeploymentID) {
	c.aliases = make(map[string]*Subgraph, len(aliases))
	for name, deployments := range aliases {
		alias := &Subgraph{}
		for _, id := range deployments {
			if _, known := c.find(id); known && !slices.Contains(alias.Versions, id) {
				alias.Versions = append(alias.Versions, id)
			}
		}
		c.aliases[name] = alias
	}
}
