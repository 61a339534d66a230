package topology

import "graphgateway/graph"

// Update is a whole topology, or the rows that have changed. Those may come twice. An
// indexer then has only its changed allocations, and is listed even if it has none.
type Update struct {
	Topology
	Whole   bool
	Retired []graph.SubgraphID
	Closed  []graph.AllocationID
}
