package devnet

import (
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

// naming is what has been deployed under one name, oldest first.
type naming struct {
	versions []graph.DeploymentID
	instant  bool
}

// Deploy gives a name to a deployment that its graph-node has. Once it is synced it takes
// over from the version before, as in graph-node's `synced` switching mode. With instant,
// which is graph-node's default, it does so at once; pause the old one to match that.
func (i *Indexer) Deploy(name string, id graph.DeploymentID, instant bool) {
	i.update(func(s *state) {
		s.names = with(s.names, name, naming{append(slices.Clone(s.names[name].versions), id), instant})
	})
}

// Lookups counts the times that it was asked for a name's versions.
func (i *Indexer) Lookups() int { return int(i.lookups.Load()) }

// named resolves the status API's fields that take a name.
func (r statusRoot) named(field, name string) any {
	n := r.now.names[name]
	var held []*deployment
	for _, id := range n.versions {
		if d := r.find(id.String()); d != nil {
			held = append(held, d)
		}
	}
	if field == "indexingStatusesForSubgraphName" {
		r.lookups.Add(1)
		slices.SortFunc(held, compareDeployments) // graph-node does not keep their order
		return gql.Objects(slices.Compact(held), r.status)
	}
	last := len(held) - 1
	waits := last > 0 && !n.instant && !r.progress(held[last], r.now.on(held[last].id)).synced
	switch pending := field == "indexingStatusForPendingVersion"; {
	case last < 0, pending && !waits:
		return nil
	case waits && !pending:
		return r.status(held[last-1])
	default:
		return r.status(held[last])
	}
}
