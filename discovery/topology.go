package discovery

import (
	"bytes"
	"cmp"
	"net/url"
	"slices"

	"graphgateway/graph"
)

// topology is the network subgraph's content at one block, before any setting
// applies. It is also the saved format: changing it needs a new savedHeader.
// Deployments are referred to by their position.
type topology struct {
	Block       graph.Block
	Deployments []manifest
	Subgraphs   []lineage
	Indexers    []registration
}

type manifest struct {
	ID         graph.DeploymentID
	Network    string
	StartBlock uint64
}

type lineage struct {
	ID       graph.SubgraphID
	Versions []uint32 // newest first
}

type registration struct {
	ID          graph.IndexerID
	URL, Stake  string
	Allocations []allocation
}

type allocation struct {
	ID         graph.AllocationID
	Deployment uint32
	Tokens     [2]uint64 // high, low
}

// noDeployment marks an allocation on a deployment without a usable manifest.
const noDeployment = ^uint32(0)

const maxURLBytes = 2048

func (t *topology) offers() []*offer {
	offers := make([]*offer, len(t.Indexers))
	for i, r := range t.Indexers {
		offers[i] = t.offer(r)
	}
	return offers
}

func (t *topology) offer(r registration) *offer {
	o := &offer{id: r.ID, block: t.Block.Number}
	o.stake, _ = graph.ParseWei(r.Stake) // an unreadable stake counts as none
	if u, err := url.Parse(r.URL); err == nil && isHTTP(u) {
		o.url = u
	}
	slices.SortStableFunc(r.Allocations, func(a, b allocation) int { return slices.Compare(b.Tokens[:], a.Tokens[:]) })
	o.allocations = make([]graph.AllocationID, len(r.Allocations))
	o.pairs = make([]pair, 0, len(r.Allocations))
	for i, a := range r.Allocations {
		o.allocations[i] = a.ID
		if a.Deployment != noDeployment {
			o.pairs = append(o.pairs, pair{t.Deployments[a.Deployment].ID, a.ID})
		}
	}
	o.pairs = firstOfEachDeployment(o.pairs)
	return o
}

func ownOffer(own OwnIndexer) *offer {
	o := &offer{id: own.ID(), url: own.URL, own: true, name: own.Name, token: own.Token}
	for _, id := range own.Deployments {
		o.pairs = append(o.pairs, pair{deployment: id})
	}
	o.pairs = firstOfEachDeployment(o.pairs)
	return o
}

func firstOfEachDeployment(pairs []pair) []pair {
	slices.SortStableFunc(pairs, func(a, b pair) int { return bytes.Compare(a.deployment[:], b.deployment[:]) })
	return slices.CompactFunc(pairs, func(a, b pair) bool { return a.deployment == b.deployment })
}

// newCatalog applies the settings to a topology.
func newCatalog(t *topology, offers []*offer, opts *Options) *catalog {
	c := &catalog{block: t.Block}
	places := c.addDeployments(t, opts)
	allocated := make([]bool, len(c.deployments))
	for _, o := range offers {
		for _, p := range o.pairs {
			if i, ok := c.find(p.deployment); ok {
				allocated[i] = true
			}
		}
	}
	c.addSubgraphs(t.Subgraphs, places, allocated)
	c.addAliases(opts.Aliases)
	return c
}

// addDeployments returns the place in the catalog of each one in the topology.
func (c *catalog) addDeployments(t *topology, opts *Options) (places []int) {
	type source struct {
		*manifest
		position int // in the topology, or past its end for an own deployment
	}
	sources := make([]source, len(t.Deployments))
	for i := range t.Deployments {
		sources[i] = source{&t.Deployments[i], i}
	}
	for _, own := range opts.OwnIndexers {
		for _, id := range own.Deployments {
			sources = append(sources, source{&manifest{ID: id, Network: "own:" + id.String()}, len(sources)})
		}
	}
	slices.SortFunc(sources, func(a, b source) int {
		return cmp.Or(bytes.Compare(a.ID[:], b.ID[:]), a.position-b.position)
	})
	places = make([]int, len(sources))
	c.deployments = make([]Deployment, 0, len(sources))
	for i, s := range sources {
		if i == 0 || s.ID != sources[i-1].ID {
			chain := cmp.Or(opts.ChainAliases[s.Network], s.Network)
			c.deployments = append(c.deployments, Deployment{ID: s.ID, Chain: chain, StartBlock: s.StartBlock})
		}
		places[s.position] = len(c.deployments) - 1
	}
	return places
}

func (c *catalog) addSubgraphs(lineages []lineage, places []int, allocated []bool) {
	slices.SortFunc(lineages, func(a, b lineage) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	c.subgraphs = make([]Subgraph, len(lineages))
	for i, l := range lineages {
		newest := max(0, slices.IndexFunc(l.Versions, func(v uint32) bool { return allocated[places[v]] }))
		versions := make([]graph.DeploymentID, 0, len(l.Versions))
		for _, v := range l.Versions {
			d := &c.deployments[places[v]]
			if n := len(d.Subgraphs); n > 0 && d.Subgraphs[n-1] == l.ID {
				continue // published twice: the newer version stands
			}
			d.Subgraphs = append(d.Subgraphs, l.ID)
			if d.Chain == c.deployments[places[l.Versions[newest]]].Chain {
				versions = append(versions, d.ID)
			}
		}
		c.subgraphs[i] = Subgraph{ID: l.ID, Versions: versions}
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
