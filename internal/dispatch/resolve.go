package dispatch

import (
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
)

// staleAfter is how far behind the head an indexer may be and still count as fresh.
const staleAfter = 30 * time.Minute

// resolved is the deployment that serves a target.
type resolved struct {
	*discovery.Deployment
	subgraph *graph.SubgraphID    // if exactly one applies
	versions []graph.DeploymentID // that it was chosen from
}

func (d *Dispatcher) resolve(target Target, grant *auth.Grant, now time.Time) (resolved, *Error) {
	snapshot := d.opts.Discovery.Snapshot()
	switch {
	case snapshot == nil:
		return resolved{}, Overloaded("the gateway has not read the network yet")
	case target.Deployment != nil:
		return resolveDeployment(snapshot, target, grant)
	case target.Subgraph != nil && !grant.AllowsSubgraph(*target.Subgraph):
		return resolved{}, Denied(CodeForbidden, "subgraph not authorized by user")
	}

	var subgraph *discovery.Subgraph
	if target.Subgraph != nil {
		if subgraph = snapshot.Subgraph(*target.Subgraph); subgraph == nil {
			return resolved{}, NotFound(target.Subgraph.String())
		}
	} else if subgraph = snapshot.Alias(target.Alias); subgraph == nil {
		return resolved{}, NotFound(target.Text)
	}
	if len(subgraph.Versions) == 0 {
		return resolved{}, NotFound("no valid versions")
	}
	deployment := d.chooseVersion(snapshot, subgraph.Versions, d.callerOf(grant), now)
	switch {
	case deployment == nil:
		return resolved{}, NotFound("no allocations")
	case target.Subgraph == nil && !grant.AllowsDeployment(deployment.Subgraphs):
		return resolved{}, Denied(CodeForbidden, "deployment not authorized by user")
	}
	return resolved{deployment, target.Subgraph, subgraph.Versions}, nil
}

func resolveDeployment(snapshot *discovery.Snapshot, target Target, grant *auth.Grant) (resolved, *Error) {
	deployment := snapshot.Deployment(*target.Deployment)
	switch {
	case deployment == nil:
		return resolved{}, NotFound(target.Deployment.String())
	case len(deployment.Indexings) == 0:
		return resolved{}, NotFound("no allocations")
	case !grant.AllowsDeployment(deployment.Subgraphs):
		return resolved{}, Denied(CodeForbidden, "deployment not authorized by user")
	case target.Indexer != nil && deployment.Indexing(*target.Indexer) == nil:
		return resolved{}, noIndexers()
	case target.Indexer == nil && len(deployment.Subgraphs) == 1:
		return resolved{Deployment: deployment, subgraph: &deployment.Subgraphs[0]}, nil
	}
	return resolved{Deployment: deployment}, nil
}

// chooseVersion returns the newest version on which some indexer is near the
// head, else the newest that has an indexer at all, else nil.
func (d *Dispatcher) chooseVersion(snapshot *discovery.Snapshot, versions []graph.DeploymentID, who caller, now time.Time) *discovery.Deployment {
	var newest *discovery.Deployment
	for _, id := range versions {
		version := snapshot.Offered(id)
		if version == nil {
			continue
		}
		if len(versions) == 1 || d.synced(version, who, now) {
			return version
		}
		if newest == nil {
			newest = version
		}
	}
	return newest
}

// synced goes by block numbers, so that a halted chain changes no version.
func (d *Dispatcher) synced(deployment *discovery.Deployment, who caller, now time.Time) bool {
	head := d.Head(deployment)
	for indexing, known := range d.routes.records(deployment.ID, deployment.Indexings) {
		// A claim to be synced counts only while the indexer answers, or is due a probe.
		if known != nil && known.backingOff(who) && !known.probeDue(who, now) {
			continue
		}
		if indexing.Excluded == nil && indexing.Health != discovery.Failed && known.progress(indexing, head, now).distance <= staleAfter {
			return true
		}
	}
	return false
}
