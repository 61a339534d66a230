package devnet

import (
	"fmt"
	"maps"
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/devnet/store"
)

// protocolSchema is the part of the network subgraph that gateways read.
const protocolSchema = `
enum AllocationStatus { Null Active Closed Finalized Claimed }
type Subgraph {
  id: ID! active: Boolean! entityVersion: Int! versionCount: BigInt!
  currentVersion: SubgraphVersion versions: [SubgraphVersion!]!
}
type SubgraphVersion { id: ID! version: Int! entityVersion: Int! subgraph: Subgraph! subgraphDeployment: SubgraphDeployment! }
type SubgraphDeployment {
  id: ID! ipfsHash: String! manifest: SubgraphDeploymentManifest activeSubgraphCount: Int!
  versions: [SubgraphVersion!]! indexerAllocations: [Allocation!]!
}
type SubgraphDeploymentManifest { id: ID! network: String startBlock: BigInt }
type Allocation {
  id: ID! indexer: Indexer! subgraphDeployment: SubgraphDeployment! status: AllocationStatus!
  allocatedTokens: BigInt! isLegacy: Boolean! createdAt: Int! closedAt: Int
}
type Indexer { id: ID! url: String defaultDisplayName: String stakedTokens: BigInt! allocations: [Allocation!]! }
`

const allocatedGRT = 10_000

// view is the registry at one block. Its reader holds the registry's lock.
type view struct {
	*registry
	block uint64
}

func (v *view) table(entity string) store.Rows {
	switch entity {
	case "Subgraph":
		return sortedRows(v.subgraphs, v.subgraph, func(s *subgraph) string { return s.text })
	case "SubgraphVersion":
		return rows(v.deployments, v.version)
	case "SubgraphDeployment":
		return sortedRows(v.deployments, v.deployment, func(d *deployment) string { return graph.Hash(d.id).String() })
	case "SubgraphDeploymentManifest":
		return rows(v.deployments, v.manifest)
	case "Allocation":
		return sortedRows(v.allocations, v.allocation, func(a *allocation) string { return a.id.String() })
	default:
		return sortedRows(v.indexers, v.indexer, func(i *Indexer) string { return i.id.String() })
	}
}

func rows[T any](list []T, entity func(T) store.Entity) store.Rows {
	return store.Rows{Len: len(list), At: func(i int) store.Entity { return entity(list[i]) }}
}

func sortedRows[T any](list []T, entity func(T) store.Entity, id func(T) string) store.Rows {
	sorted := rows(list, entity)
	sorted.ID = func(i int) string { return id(list[i]) }
	return sorted
}

// fields is an entity that computes its fields.
type fields func(name string) any

func (f fields) Get(name string) any { return f(name) }

func (v *view) subgraph(s *subgraph) store.Entity {
	versions := s.versions
	if versions[0].created > v.block {
		return nil
	}
	for len(versions) > 1 && versions[len(versions)-1].created > v.block {
		versions = versions[:len(versions)-1]
	}
	return fields(func(name string) any {
		switch name {
		case "id":
			return s.text
		case store.ChangeBlock:
			return versions[len(versions)-1].created
		case "active":
			return true
		case "entityVersion":
			return int64(2)
		case "versionCount":
			return bigInt(uint64(len(versions)))
		case "currentVersion":
			return v.version(versions[len(versions)-1])
		default:
			return rows(versions, v.version)
		}
	})
}

func (v *view) version(d *deployment) store.Entity {
	if d.subgraph == nil || d.created > v.block {
		return nil
	}
	return fields(func(name string) any {
		switch name {
		case "id":
			return fmt.Sprintf("%s-%d", d.subgraph.text, d.version)
		case "version":
			return int64(d.version)
		case "entityVersion":
			return int64(2)
		case "subgraph":
			return v.subgraph(d.subgraph)
		default:
			return v.deployment(d)
		}
	})
}

func (v *view) deployment(d *deployment) store.Entity {
	if d.created > v.block {
		return nil
	}
	return fields(func(name string) any {
		switch name {
		case "id":
			return graph.Hash(d.id).String()
		case "ipfsHash":
			return d.text
		case "manifest":
			return v.manifest(d)
		case "activeSubgraphCount":
			return v.activeSubgraphCount(d)
		case "versions":
			return rows([]*deployment{d}, v.version)
		default:
			return rows(d.allocations, v.allocation)
		}
	})
}

// activeSubgraphCount counts the subgraphs whose current version is d.
func (v *view) activeSubgraphCount(d *deployment) int64 {
	if d.subgraph == nil {
		return 0
	}
	if newer := d.subgraph.versions[d.version+1:]; len(newer) > 0 && newer[0].created <= v.block {
		return 0
	}
	return 1
}

func (v *view) manifest(d *deployment) store.Entity {
	if d.created > v.block {
		return nil
	}
	return fields(func(name string) any {
		switch name {
		case "id":
			return d.text
		case store.ChangeBlock:
			return d.created
		case "network":
			return v.indexed.load().name
		default:
			return bigInt(StartBlock)
		}
	})
}

func (v *view) allocation(a *allocation) store.Entity {
	if a.created > v.block {
		return nil
	}
	closed := a.closed != 0 && a.closed <= v.block
	return fields(func(name string) any {
		switch {
		case name == "id":
			return a.id.String()
		case name == store.ChangeBlock && closed:
			return a.closed
		case name == store.ChangeBlock:
			return a.created
		case name == "indexer":
			return v.indexer(a.indexer)
		case name == "subgraphDeployment":
			return v.deployment(a.deployment)
		case name == "status" && closed:
			return "Closed"
		case name == "status":
			return "Active"
		case name == "allocatedTokens":
			return wholeGRT(allocatedGRT)
		case name == "isLegacy":
			return false
		case name == "createdAt":
			return v.chain.Block(a.created).Time.Unix()
		case name == "closedAt" && closed:
			return v.chain.Block(a.closed).Time.Unix()
		default:
			return nil
		}
	})
}

func (v *view) indexer(i *Indexer) store.Entity {
	return fields(func(name string) any {
		switch name {
		case "id":
			return i.id.String()
		case store.ChangeBlock:
			return uint64(0)
		case "url":
			return i.url
		case "defaultDisplayName":
			return i.spec.Name
		case "stakedTokens":
			return wholeGRT(i.spec.StakeGRT)
		default:
			return rows(slices.Collect(maps.Values(i.holdings.all)), v.allocation)
		}
	})
}

func bigInt(n uint64) store.BigInt { return graph.NewWei(n) }

func wholeGRT(grt uint64) graph.Wei { return graph.NewWei(1e18).Mul(grt) }
