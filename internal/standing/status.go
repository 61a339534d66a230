package standing

import (
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
	"graphgateway/selection"
)

// activeFor is how long after an answer a pair counts as active.
const activeFor = 5 * time.Minute

// Status sums up one indexer on one deployment.
type Status string

// The statuses.
const (
	StatusInitializing Status = "initializing" // not probed yet
	StatusSyncing      Status = "syncing"      // over 30 minutes behind, or on its first sync
	StatusReady        Status = "ready"        // usable, without a recent answer
	StatusActive       Status = "active"       // usable, with one
	StatusUnhealthy    Status = "unhealthy"    // failed, paused, without progress, backing off or outvoted
	StatusOffline      Status = "offline"      // its probes fail
	StatusBlocked      Status = "blocked"      // by a blocklist or a minimum version
)

// Statuses lists them all, the most useful to a query first.
func Statuses() [7]Status {
	return [...]Status{StatusActive, StatusReady, StatusSyncing, StatusInitializing, StatusUnhealthy, StatusOffline, StatusBlocked}
}

// Rank is the status's place in Statuses, or -1.
func (s Status) Rank() int {
	all := Statuses()
	return slices.Index(all[:], s)
}

// Usable reports whether an ordinary query may pick the pair.
func (s Status) Usable() bool { return s == StatusReady || s == StatusActive }

// Pair is what is known of one indexer on one deployment.
type Pair struct {
	Indexer    graph.IndexerID    `json:"indexer"`
	Name       string             `json:"indexer_name,omitempty"` // of an own indexer or a partner
	Deployment graph.DeploymentID `json:"deployment"`
	Allocation graph.AllocationID `json:"allocation"`

	Status Status       `json:"status"`
	Reason graph.Reason `json:"reason,omitempty"`
	Detail string       `json:"detail,omitempty"`
	Since  time.Time    `json:"since"`
	// Unanswered counts the requests since its last answer that the query may have failed.
	Unanswered int `json:"unanswered,omitempty"`

	Prospects
}

// Prospects are the inputs of an indexer's score, and the score.
type Prospects struct {
	LatestBlock   uint64            `json:"latest_block"`
	SecondsBehind int64             `json:"seconds_behind"`
	SuccessRate   float64           `json:"success_rate"`
	LatencyMs     float64           `json:"latency_ms"`
	StakeGRT      float64           `json:"stake_grt"`
	Factors       selection.Factors `json:"factors"`
	Score         float64           `json:"score"`
}

// Prospects scores an indexer with the given outlook.
func (o *Outlook) Prospects(indexer *discovery.Indexer) Prospects {
	factors := o.Factors()
	return Prospects{
		LatestBlock:   o.Progress.Block.Number,
		SecondsBehind: int64(o.Progress.Behind / time.Second),
		SuccessRate:   o.SuccessRate,
		LatencyMs:     clock.Milliseconds(o.Latency),
		StakeGRT:      indexer.Stake.GRT(),
		Factors:       factors,
		Score:         factors.Score(),
	}
}

func (v *view) status() (Status, graph.Reason) {
	switch excluded := v.indexing.Excluded; {
	case v.indexing.Barred(), v.unheard():
		return ExcludedStatus(excluded.Reason), excluded.Reason
	case !v.blamedAt.IsZero():
		return StatusUnhealthy, graph.ReasonDisagrees
	case v.indexing.Health == discovery.Failed:
		return StatusUnhealthy, graph.ReasonFailed
	case v.indexing.Health == discovery.Paused:
		return StatusUnhealthy, graph.ReasonPaused
	case v.backingOff(), v.known != nil && v.known.quiet(v.now):
		return StatusUnhealthy, v.known.lastTrouble().Reason
	case v.progress.Behind > StaleAfter, v.indexing.Syncing:
		return StatusSyncing, graph.ReasonTooFarBehind
	case v.known != nil && v.known.answeredAt.Age(v.now) <= activeFor:
		return StatusActive, ""
	default:
		return StatusReady, ""
	}
}

// ExcludedStatus is the status of what discovery excludes for reason.
func ExcludedStatus(reason graph.Reason) Status {
	switch reason {
	case graph.ReasonInitializing:
		return StatusInitializing
	case graph.ReasonBlocked, graph.ReasonNotSupported:
		return StatusBlocked
	case graph.ReasonOffline, graph.ReasonInvalidURL:
		return StatusOffline
	default:
		return StatusUnhealthy
	}
}

// Pair describes one of a deployment's indexings, scored for a latest-block query.
func (b *Book) Pair(deployment *discovery.Deployment, indexing *discovery.Indexing) Pair {
	p := Pair{Indexer: indexing.Indexer.ID, Name: indexing.Indexer.Name, Deployment: deployment.ID, Allocation: indexing.Allocation}
	for v := range b.views(deployment, []*discovery.Indexing{indexing}, time.Now()) {
		outlook := v.outlook(Request{})
		outlook.Behind = v.progress.Behind
		p.Prospects, p.Since = outlook.Prospects(indexing.Indexer), b.since(&v).UTC()
		if v.known != nil {
			p.Unanswered = int(v.known.unanswered.count)
		}
		switch p.Status, p.Reason = v.status(); {
		case indexing.Barred(), v.unheard():
			p.Detail = indexing.Excluded.Detail
		case p.Reason == graph.ReasonDisagrees:
			p.Detail = "a majority of indexers has contradicted its answers"
		case p.Status == StatusUnhealthy && indexing.Health == discovery.Healthy:
			p.Detail = "backing off after " + v.known.lastTrouble().Error()
		}
	}
	return p
}

// Survey tells note the status of each of a deployment's indexings, at a small part
// of Pair's cost. note must not call the Book.
func (b *Book) Survey(deployment *discovery.Deployment, indexings []*discovery.Indexing, now time.Time, note func(*discovery.Indexing, Status)) {
	for v := range b.views(deployment, indexings, now) {
		status, _ := v.status()
		note(v.indexing, status)
	}
}
