// Package topology holds the network subgraph's content at one block, before any
// setting applies, and its saved form. What Decode returns is Consistent.
//
// The types are the saved format: changing them needs a new savedHeader, except to
// add a field whose zero is safe, since gob skips what it does not know.
package topology

import "graphgateway/graph"

// Topology refers to deployments by their position.
type Topology struct {
	Block       graph.Block
	Deployments []Manifest
	Subgraphs   []Lineage
	Indexers    []Registration
}

// Manifest is what is used of a deployment's manifest.
type Manifest struct {
	ID         graph.DeploymentID
	Network    string
	StartBlock uint64
}

// Lineage is a subgraph with its versions.
type Lineage struct {
	ID       graph.SubgraphID
	Versions []uint32 // newest first
}

// Registration is an indexer with its active allocations.
type Registration struct {
	ID          graph.IndexerID
	URL, Stake  string
	Allocations []Allocation
}

// Allocation is an indexer's stake on one deployment.
type Allocation struct {
	ID         graph.AllocationID
	Deployment uint32
	Tokens     [2]uint64 // high, low
	Legacy     bool      // opened before Horizon
}

// NoDeployment marks an allocation on a deployment without a usable manifest.
const NoDeployment = ^uint32(0)
