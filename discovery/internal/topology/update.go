package topology

import (
	"slices"

	"graphgateway/graph"
)

// Update is a whole topology, or the rows that have changed. Those may come twice. An
// indexer then has only its changed allocations, and is listed even if it has none.
type Update struct {
	Topology
	Whole   bool
	Retired []graph.SubgraphID
	Closed  []graph.AllocationID
}

// Empty reports whether nothing has changed but the block.
func (u *Update) Empty() bool { return len(u.Subgraphs)+len(u.Retired)+len(u.Indexers) == 0 }

// Amend applies an update's block, deployments and subgraphs.
func (t *Topology) Amend(u *Update) {
	offset, replaced := uint32(len(t.Deployments)), map[graph.SubgraphID]bool{}
	var added []Lineage
	for _, l := range u.Subgraphs {
		if !replaced[l.ID] {
			versions := slices.Clone(l.Versions)
			for i := range versions {
				versions[i] += offset
			}
			added, replaced[l.ID] = append(added, Lineage{l.ID, versions}), true
		}
	}
	for _, id := range u.Retired {
		replaced[id] = true
	}
	t.Block, t.Deployments = u.Block, append(t.Deployments, u.Deployments...)
	t.Subgraphs = append(slices.DeleteFunc(t.Subgraphs, func(l Lineage) bool { return replaced[l.ID] }), added...)
}
