package names

import (
	"cmp"
	"slices"
	"time"

	"graphgateway/graph"
)

const (
	// closeBlocks is how far a synced version may trail the one that it replaces. A
	// version that is deployed again counts as synced from the start.
	closeBlocks = 10
	// silentFor is how long the last word of a node that does not answer counts.
	silentFor = 10 * time.Minute
)

// version is one node's copy of a deployment that has had the name.
type version struct {
	id      graph.DeploymentID
	chain   string
	latest  uint64
	synced  bool
	stopped bool
}

// view is what one node says of a name. Its zero ids stand for none.
type view struct {
	node             graph.IndexerID
	at               time.Time // zero if it has never answered
	versions         []version // in no order
	current, pending graph.DeploymentID
	held             graph.DeploymentID // the one that it is fit to serve
}

func (v *view) version(id graph.DeploymentID) (version, bool) {
	if i := slices.IndexFunc(v.versions, func(x version) bool { return x.id == id }); i >= 0 {
		return v.versions[i], true
	}
	return version{}, false
}

func (v *view) has(id graph.DeploymentID) bool {
	_, has := v.version(id)
	return has
}

func (v *view) holds() bool { return v.has(v.held) }

// left reports whether the node had a version, and has gone on to another.
func (v *view) left(id graph.DeploymentID) bool {
	return v.has(id) && id != v.held && id != v.current && id != v.pending
}

// best returns the version to hold after held. By default graph-node makes a version
// current before it has synced, and until then the one before is the better answer.
func (v *view) best(held graph.DeploymentID) graph.DeploymentID {
	current, named := v.version(v.current)
	if !named {
		return graph.DeploymentID{}
	}
	old, _ := v.version(held)
	if !old.synced {
		for _, x := range v.versions {
			if x.synced && x.id != v.pending && (!old.synced || x.latest > old.latest) {
				old = x
			}
		}
	}
	if !old.synced || current.synced && (current.chain != old.chain || current.latest+closeBlocks >= old.latest) {
		return current.id
	}
	return old.id
}

// finding is the result of a look-up. It never changes.
type finding struct {
	at     time.Time
	views  []view
	served graph.DeploymentID
	err    error
}

// successor keeps the served version unless the views give a reason to move.
func (f *finding) successor(views []view, now time.Time) *finding {
	next := &finding{at: now, views: views, served: f.served}
	heard := slices.DeleteFunc(slices.Clone(views), func(v view) bool { return now.Sub(v.at) >= silentFor })
	if len(heard) == 0 {
		if f.err != nil {
			next.err = ErrSilent
		}
		return next
	}
	holders := slices.DeleteFunc(heard, func(v view) bool { return !v.holds() })
	if len(holders) == 0 {
		next.served, next.err = graph.DeploymentID{}, ErrUnknown
		return next
	}
	if !slices.ContainsFunc(holders, func(v view) bool { return v.held == next.served }) {
		synced := slices.IndexFunc(holders, func(v view) bool { x, _ := v.version(v.held); return x.synced })
		next.served = holders[max(synced, 0)].held
	}
	for range holders { // each may be a version further on
		next.served = cmp.Or(replacement(next.served, holders), next.served)
	}
	return next
}

// replacement returns the version that a node has left served for, or none.
func replacement(served graph.DeploymentID, holders []view) graph.DeploymentID {
	for _, mover := range holders {
		objects := func(v view) bool { return v.held == served && v.left(mover.held) }
		if mover.left(served) && !slices.ContainsFunc(holders, objects) {
			return mover.held
		}
	}
	return graph.DeploymentID{}
}
