package discovery

import (
	"net/url"
	"slices"
	"strings"
	"time"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

const ownChainPrefix = "own:"

// Subgraph is a published subgraph, or an alias, whose ID is zero.
type Subgraph struct {
	ID graph.SubgraphID
	// Versions are newest first, and each is in the Snapshot. A published
	// subgraph has those on the chain of its newest version with an indexer.
	// Empty means "no valid versions".
	Versions []graph.DeploymentID
}

// Deployment is one build of a subgraph, with everyone who offers it.
type Deployment struct {
	ID graph.DeploymentID
	// Chain is the name after aliases. A deployment whose chain nobody names has
	// one to itself, "own:" and its ID.
	Chain      string
	StartBlock uint64
	// Subgraphs have it as a version. An unpublished deployment has none.
	Subgraphs []graph.SubgraphID
	// Indexings are sorted by indexer. Empty means "no allocations".
	Indexings []*Indexing
}

// Indexing returns the indexer's copy of the deployment, or nil.
func (d *Deployment) Indexing(indexer graph.IndexerID) *Indexing {
	if i, ok := d.findIndexing(indexer); ok {
		return d.Indexings[i]
	}
	return nil
}

// ChainOf names the chain that a copy's block numbers count for. A manifest can be
// wrong about it, so that is Chain only if the indexer says so too. Otherwise it is
// a chain that the deployment has to itself, "other:" and its ID.
func (d *Deployment) ChainOf(x *Indexing) string {
	if x.Indexer.Unpaid() {
		return d.chainNamed(x.namesChain, x.namesOtherChain)
	}
	return d.chainNamed(x.namesChain, !x.namesChain)
}

func (d *Deployment) unnamedChain() bool { return strings.HasPrefix(d.Chain, ownChainPrefix) }

// An indexer that names no chain goes with most of the others.
func (d *Deployment) chainNamed(confirmed, denied bool) string {
	if !confirmed && !denied {
		votes := 0
		for _, x := range d.Indexings {
			if x.namesOtherChain {
				votes--
			} else if x.namesChain {
				votes++
			}
		}
		confirmed = votes > 0 || d.unnamedChain()
	}
	if confirmed {
		return d.Chain
	}
	return "other:" + d.ID.String()
}

func (d *Deployment) findIndexing(indexer graph.IndexerID) (int, bool) {
	return slices.BinarySearchFunc(d.Indexings, indexer, func(x *Indexing, id graph.IndexerID) int {
		return x.Indexer.ID.Compare(id)
	})
}

// Indexer is an indexer with active allocations, an own indexer or a partner.
type Indexer struct {
	ID    graph.IndexerID
	URL   *url.URL // nil if unusable
	Stake graph.Wei

	Own, Partner bool
	Name         string   // of either
	StatusURL    *url.URL // an own indexer's, or nil

	Version, GraphNodeVersion string // empty if not told

	// Excluded is why none of its deployments is usable, or nil.
	Excluded *graph.Exclusion
	// Since is when Excluded's reason last changed.
	Since time.Time
	// ProbedAt is the time of its last successful probe, or zero.
	ProbedAt time.Time
	// ProbeError is why its last probe failed, or "". It is for the operator: it
	// may name addresses and quote the indexer.
	ProbeError string

	offer *offer
	bell  *doorbell
}

// Unpaid reports whether it takes no receipts and gives no attestations.
func (i *Indexer) Unpaid() bool { return i.Own || i.Partner }

// Token returns the bearer token of an own indexer, or "".
func (i *Indexer) Token() string { return i.offer.token }

// HasAllocation reports whether address is one of the indexer's active
// allocations, on any deployment and of any size.
func (i *Indexer) HasAllocation(address graph.AllocationID) bool {
	return slices.ContainsFunc(i.offer.allocations, func(a topology.Allocation) bool { return a.ID == address })
}

// Indexing is one indexer's copy of one deployment.
type Indexing struct {
	Indexer *Indexer
	// Allocation is its largest on the deployment, a legacy one only if it has no other; zero if it is unpaid.
	Allocation graph.AllocationID
	// Health excludes nothing by itself: a stopped copy still has its old blocks.
	Health Health
	// Syncing is set while an own indexer's status API says that it has never reached the head.
	Syncing bool
	status  status
	barred  bool
	// Both are false until it has told its progress.
	namesChain, namesOtherChain bool
	timestamp                   uint32 // of LatestBlock, if told
	// Excluded is nil if the copy is known to take queries. See Barred.
	Excluded *graph.Exclusion
	// Since is when Health or Excluded's reason last changed.
	Since time.Time

	// EarliestBlock and LatestBlock were reported at ProbedAt, and outlive failed
	// probes. All three are zero if the indexer has reported none.
	EarliestBlock, LatestBlock uint64
	ProbedAt                   time.Time

	Cost *CostModel // nil if none
}

// Barred reports whether a rule forbids querying the copy, or may yet turn out to.
// Any other exclusion only means that it has not told its progress.
func (x *Indexing) Barred() bool { return x.barred }

// Latest returns LatestBlock, with its timestamp if the indexer told it.
func (x *Indexing) Latest() graph.Block {
	block := graph.Block{Number: x.LatestBlock}
	if x.timestamp > 0 {
		block.Time = time.Unix(int64(x.timestamp), 0)
	}
	return block
}

// Health says whether a copy of a deployment still follows its chain.
type Health uint8

// The kinds of Health. A copy with only non-fatal or passing errors is Healthy.
const (
	Healthy Health = iota
	Failed
	Paused
)

func (h Health) String() string {
	switch h {
	case Failed:
		return "failed"
	case Paused:
		return "paused"
	default:
		return "healthy"
	}
}

// CostModel is an indexer's Agora text and the JSON of its globals, if any.
// Equal texts share one pointer for as long as anything holds it.
type CostModel struct{ Model, Globals string }
