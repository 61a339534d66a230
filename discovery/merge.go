package discovery

import (
	"bytes"
	"cmp"
	"slices"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

// merged returns the catalog after an update, with the deployments that only the unpaid
// offers have. It sorts what is new, and copies the rest in one pass.
func (c *catalog) merged(u *topology.Update, unpaid []*offer, aliases map[string][]graph.DeploymentID, chainAliases map[string]string) *catalog {
	if u.Whole {
		c = &catalog{}
	}
	next := &catalog{block: u.Block}
	kept, added := next.mergeDeployments(c, u.Deployments, unpaidManifests(unpaid), chainAliases)
	next.mergeSubgraphs(c, u, kept, added)
	next.addPublishers()
	next.addAliases(aliases)
	return next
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

// sortedByID returns the positions of n ids in their order; equal ones keep theirs.
func sortedByID(n int, id func(int) *[32]byte) []uint32 {
	// Sorting mostly by prefixes spares a cache miss at each comparison.
	type key struct{ prefix, position uint32 }
	keys := make([]key, n)
	for i := range keys {
		keys[i] = key{prefixOf(id(i)), uint32(i)}
	}
	slices.SortFunc(keys, func(a, b key) int {
		if a.prefix != b.prefix {
			return cmp.Compare(a.prefix, b.prefix)
		}
		return cmp.Or(bytes.Compare(id(int(a.position))[:], id(int(b.position))[:]), cmp.Compare(a.position, b.position))
	})
	order := make([]uint32, n)
	for i, k := range keys {
		order[i] = k.position
	}
	return order
}

// mergeDeployments returns the new position of each old deployment, and of each one read.
// The first to describe a deployment is believed: old, then read, then unpaid.
func (c *catalog) mergeDeployments(old *catalog, read, unpaid []topology.Manifest, chainAliases map[string]string) (kept, added []uint32) {
	source := func(i int) *topology.Manifest {
		if i < len(read) {
			return &read[i]
		}
		return &unpaid[i-len(read)]
	}
	kept, added = make([]uint32, 0, len(old.deployments)), make([]uint32, len(read)+len(unpaid))
	c.deployments = make([]deploymentEntry, 0, len(old.deployments)-len(old.unpublished)+len(added))
	chains := map[string]uint32{}
	add := func(id *graph.DeploymentID, startBlock uint64, name string) {
		chain, known := chains[name]
		if !known {
			chain = uint32(len(c.chains))
			chains[name], c.chains = chain, append(c.chains, name)
		}
		c.deployments = append(c.deployments, deploymentEntry{id: *id, startBlock: startBlock, chain: chain})
	}
	keepNext := func() {
		entry := &old.deployments[len(kept)]
		if _, unpublished := slices.BinarySearch(old.unpublished, uint32(len(kept))); !unpublished {
			add(&entry.id, entry.startBlock, old.chains[entry.chain])
		}
		kept = append(kept, uint32(len(c.deployments)-1)) // an unpublished one is nobody's version
	}
	for _, i := range sortedByID(len(added), func(i int) *[32]byte { return (*[32]byte)(&source(i).ID) }) {
		m := source(int(i))
		for len(kept) < len(old.deployments) && bytes.Compare(old.deployments[len(kept)].id[:], m.ID[:]) <= 0 {
			keepNext()
		}
		if n := len(c.deployments); n == 0 || c.deployments[n-1].id != m.ID {
			if add(&m.ID, m.StartBlock, cmp.Or(chainAliases[m.Network], m.Network)); int(i) >= len(read) {
				c.unpublished = append(c.unpublished, uint32(n))
			}
		}
		added[i] = uint32(len(c.deployments) - 1)
	}
	for len(kept) < len(old.deployments) {
		keepNext()
	}
	c.deploymentIndex = newIDIndex(len(c.deployments), c.deploymentID)
	return kept, added
}

func (c *catalog) mergeSubgraphs(old *catalog, u *topology.Update, kept, added []uint32) {
	c.subgraphs = make([]subgraphEntry, 0, len(old.subgraphs)+len(u.Subgraphs))
	c.versions = make([]uint32, 0, len(old.versions)+len(u.Deployments))
	replaced, next := make([]bool, len(old.subgraphs)), 0
	replace := func(id graph.SubgraphID) {
		if i, known := old.findSubgraph(id); known {
			replaced[i] = true
		}
	}
	for _, id := range u.Retired {
		replace(id)
	}
	keepNext := func() {
		if id := &old.subgraphs[next].id; !replaced[next] {
			for _, v := range old.versionsOf(next) {
				c.versions = append(c.versions, kept[v])
			}
			c.subgraphs = append(c.subgraphs, subgraphEntry{*id, uint32(len(c.versions))})
		}
		next++
	}
	lastPublisher := make([]uint32, len(c.deployments)) // its position plus one
	for _, i := range sortedByID(len(u.Subgraphs), func(i int) *[32]byte { return (*[32]byte)(&u.Subgraphs[i].ID) }) {
		l := &u.Subgraphs[i]
		replace(l.ID)
		for next < len(old.subgraphs) && bytes.Compare(old.subgraphs[next].id[:], l.ID[:]) < 0 {
			keepNext()
		}
		n := len(c.subgraphs)
		if n > 0 && c.subgraphs[n-1].id == l.ID {
			continue
		}
		for _, v := range l.Versions {
			if place := added[v]; lastPublisher[place] != uint32(n+1) { // of one published twice, the newer stands
				lastPublisher[place], c.versions = uint32(n+1), append(c.versions, place)
			}
		}
		c.subgraphs = append(c.subgraphs, subgraphEntry{l.ID, uint32(len(c.versions))})
	}
	for next < len(old.subgraphs) {
		keepNext()
	}
	c.subgraphIndex = newIDIndex(len(c.subgraphs), c.subgraphID)
}

func (c *catalog) addPublishers() {
	// First each deployment's count, then where its next publisher goes.
	slots, total := make([]uint32, len(c.deployments)), uint32(0)
	for _, place := range c.versions {
		slots[place]++
	}
	for i, count := range slots {
		slots[i], total = total, total+count
		c.deployments[i].publishersEnd = total
	}
	c.publishers = make([]uint32, total)
	for i := range c.subgraphs {
		for _, place := range c.versionsOf(i) {
			c.publishers[slots[place]] = uint32(i)
			slots[place]++
		}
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
