package dispatch

import (
	"errors"
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/names"
	"graphgateway/internal/standing"
)

// resolved is the deployment that will probably serve a target.
type resolved struct {
	*discovery.Deployment
	subgraph *graph.SubgraphID    // if exactly one applies
	versions []graph.DeploymentID // that it was chosen from
	// tried are the versions that a query may go to, if there are several.
	tried []*discovery.Deployment
}

func (d *Dispatcher) resolve(target Target, grant *auth.Grant, now time.Time) (resolved, *Error) {
	snapshot := d.opts.Discovery.Snapshot()
	switch {
	case snapshot == nil:
		return resolved{}, Overloaded("the gateway has not read the network yet")
	case target.Deployment != nil:
		return d.resolveDeployment(snapshot, target, grant)
	case target.Subgraph != nil && !grant.AllowsSubgraph(*target.Subgraph):
		return resolved{}, Denied(CodeForbidden, "subgraph not authorized by user")
	}

	var subgraph *discovery.Subgraph
	if target.Subgraph != nil {
		if subgraph = snapshot.Subgraph(*target.Subgraph); subgraph == nil {
			return resolved{}, NotFound(target.Subgraph.String())
		}
	} else if subgraph = snapshot.Alias(target.Alias); subgraph == nil {
		return d.resolveName(target, grant)
	}
	if len(subgraph.Versions) == 0 {
		return resolved{}, NotFound("no valid versions")
	}
	choice := d.opts.Book.Choose(snapshot, subgraph.Versions, now)
	forbidden := func(version *discovery.Deployment) bool {
		return target.Subgraph == nil && !d.allowed(snapshot, grant, version)
	}
	switch {
	case choice.Likely == nil:
		return resolved{}, NotFound("no allocations")
	case forbidden(choice.Likely):
		return resolved{}, Denied(CodeForbidden, "deployment not authorized by user")
	}
	return resolved{choice.Likely, target.Subgraph, subgraph.Versions, slices.DeleteFunc(choice.Versions, forbidden)}, nil
}

func (d *Dispatcher) resolveDeployment(snapshot *discovery.Snapshot, target Target, grant *auth.Grant) (resolved, *Error) {
	deployment := snapshot.Deployment(*target.Deployment)
	switch {
	case deployment == nil:
		return resolved{}, NotFound(target.Deployment.String())
	case len(deployment.Indexings) == 0:
		return resolved{}, NotFound("no allocations")
	case !d.allowed(snapshot, grant, deployment):
		return resolved{}, Denied(CodeForbidden, "deployment not authorized by user")
	case target.Indexer != nil && deployment.Indexing(*target.Indexer) == nil:
		return resolved{}, noIndexers()
	case target.Indexer == nil && len(deployment.Subgraphs) == 1:
		return resolved{Deployment: deployment, subgraph: &deployment.Subgraphs[0]}, nil
	}
	return resolved{Deployment: deployment}, nil
}

// resolveName follows a name that own graph-nodes give.
func (d *Dispatcher) resolveName(target Target, grant *auth.Grant) (resolved, *Error) {
	id, err := d.opts.Names.Version(target.Alias)
	if errors.Is(err, names.ErrUnknown) {
		return resolved{}, NotFound(target.Text)
	} else if err != nil {
		return resolved{}, Overloaded(err.Error())
	}
	snapshot := d.opts.Discovery.Snapshot() // the look-up may have waited for a newer one
	deployment := snapshot.Offered(id)
	_, listed := grant.AlsoAllowed()
	switch {
	case deployment == nil:
		return resolved{}, Overloaded("the name's deployment has not been probed yet")
	case !slices.Contains(listed, target.Alias) && !d.allowed(snapshot, grant, deployment):
		return resolved{}, Denied(CodeForbidden, "deployment not authorized by user")
	}
	return resolved{Deployment: deployment}, nil
}

// allowed reports whether a key lists a deployment, or a subgraph or name that it is a version of.
func (d *Dispatcher) allowed(snapshot *discovery.Snapshot, grant *auth.Grant, deployment *discovery.Deployment) bool {
	deployments, listed := grant.AlsoAllowed()
	if grant.AllowsDeployment(deployment.Subgraphs) || slices.Contains(deployments, deployment.ID) {
		return true
	}
	var followed []string
	for _, name := range listed {
		if alias := snapshot.Alias(name); alias == nil {
			followed = append(followed, name)
		} else if slices.Contains(alias.Versions, deployment.ID) {
			return true
		}
	}
	return d.opts.Names.Covers(followed, deployment.ID)
}

// Named returns the address that stands for an own indexer or a partner.
func (d *Dispatcher) Named(name string) (graph.IndexerID, bool) {
	if snapshot := d.opts.Discovery.Snapshot(); snapshot != nil {
		if indexer := snapshot.Named(name); indexer != nil {
			return indexer.ID, true
		}
	}
	return graph.IndexerID{}, false
}

// IsAlias reports whether the config gives a name.
func (d *Dispatcher) IsAlias(name string) bool {
	snapshot := d.opts.Discovery.Snapshot()
	return snapshot != nil && snapshot.Alias(name) != nil
}

// Served says which version a target resolves to.
type Served struct {
	Deployment graph.DeploymentID   `json:"deployment"`
	Versions   []graph.DeploymentID `json:"versions,omitempty"` // newest first
	Chain      string               `json:"chain"`
	Head       uint64               `json:"head"`
	Agreement  standing.Agreement   `json:"agreement,omitempty"`
}

func (d *Dispatcher) served(target resolved) Served {
	return Served{target.ID, target.versions, target.Chain, d.opts.Book.Head(target.Deployment).Number, d.opts.Book.Agreement(target.ID)}
}

// TargetStatus is how well a subgraph or deployment can be served now.
type TargetStatus struct {
	Served
	// SecondsBehind is that of the freshest indexer that can answer, if any can.
	SecondsBehind  *int64          `json:"seconds_behind"`
	UsableIndexers int             `json:"usable_indexers"`
	Indexers       []standing.Pair `json:"indexers"`
}

// Status resolves a target as a query would.
func (d *Dispatcher) Status(target Target, grant *auth.Grant) (*TargetStatus, *Error) {
	deployment, refusal := d.resolve(target, grant, time.Now())
	if refusal != nil {
		return nil, refusal
	}
	status := &TargetStatus{Served: d.served(deployment)}
	for _, indexing := range deployment.Indexings {
		p := d.opts.Book.Pair(deployment.Deployment, indexing)
		status.Indexers = append(status.Indexers, p)
		if p.Status.Usable() {
			status.UsableIndexers++
		}
		if (p.Status.Usable() || p.Status == standing.StatusSyncing) && (status.SecondsBehind == nil || p.SecondsBehind < *status.SecondsBehind) {
			status.SecondsBehind = &p.SecondsBehind
		}
	}
	return status, nil
}
