package dispatch

import (
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/selection"
)

// activeFor is how long after an answer a pair counts as active.
const activeFor = 5 * time.Minute

// Status sums up one indexer on one deployment.
type Status string

// The statuses.
const (
	StatusInitializing Status = "initializing" // not probed yet
	StatusSyncing      Status = "syncing"      // over 30 minutes behind
	StatusReady        Status = "ready"        // usable, without a recent answer
	StatusActive       Status = "active"       // usable, with one
	StatusUnhealthy    Status = "unhealthy"    // failed, paused, without progress or backing off
	StatusOffline      Status = "offline"      // its probes fail
	StatusBlocked      Status = "blocked"      // by a blocklist or a minimum version
)

// Usable reports whether an ordinary query may pick the pair.
func (s Status) Usable() bool { return s == StatusReady || s == StatusActive }

// Pair is what is known of one indexer on one deployment.
type Pair struct {
	Indexer    graph.IndexerID    `json:"indexer"`
	Deployment graph.DeploymentID `json:"deployment"`
	Allocation graph.AllocationID `json:"allocation"`

	Status Status       `json:"status"`
	Reason graph.Reason `json:"reason,omitempty"`
	Detail string       `json:"detail,omitempty"`
	Since  time.Time    `json:"since"`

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

func (c *candidate) prospects() Prospects {
	factors := c.Factors()
	return Prospects{
		LatestBlock:   c.progress.block,
		SecondsBehind: int64(c.progress.behind / time.Second),
		SuccessRate:   c.SuccessRate,
		LatencyMs:     milliseconds(c.Latency),
		StakeGRT:      c.indexing.Indexer.Stake.GRT(),
		Factors:       factors,
		Score:         factors.Score(),
	}
}

// Pair describes one of a deployment's indexings, scored for a latest-block query.
func (d *Dispatcher) Pair(deployment *discovery.Deployment, indexing *discovery.Indexing) Pair {
	now, head := time.Now(), d.Head(deployment)
	var known *pair
	if route := d.routes.find(deployment.ID); route != nil {
		route.mu.Lock()
		defer route.mu.Unlock()
		known = route.pairs[indexing.Indexer.ID]
	}
	var c candidate
	c.recall(indexing, known, head, now)
	c.Behind = c.progress.behind
	p := Pair{Indexer: c.id(), Deployment: deployment.ID, Allocation: indexing.Allocation, Since: indexing.Since, Prospects: c.prospects()}
	p.classify(&c, known, now)
	return p
}

// Head returns the head of a deployment's chain.
func (d *Dispatcher) Head(deployment *discovery.Deployment) *chain.Head {
	return d.opts.Chains.Chain(deployment.Chain).Head()
}

func (p *Pair) classify(c *candidate, known *pair, now time.Time) {
	switch excluded := c.indexing.Excluded; {
	case excluded != nil:
		p.Status, p.Reason, p.Detail = excludedStatus(excluded.Reason), excluded.Reason, excluded.Detail
	case c.indexing.Health == discovery.Failed:
		p.Status, p.Reason = StatusUnhealthy, graph.ReasonFailed
	case c.indexing.Health == discovery.Paused:
		p.Status, p.Reason = StatusUnhealthy, graph.ReasonPaused
	case c.doubts&doubtBackingOff != 0:
		p.Status, p.Reason, p.Detail, p.Since = StatusUnhealthy, known.trouble.Reason, known.trouble.Error(), known.troubleSince
	case c.Behind > staleAfter:
		p.Status, p.Reason = StatusSyncing, graph.ReasonTooFarBehind
	case known == nil || known.answeredAt.IsZero():
		p.Status = StatusReady
	case now.Sub(known.answeredAt) > activeFor:
		p.Status, p.Since = StatusReady, later(p.Since, known.answeredAt.Add(activeFor))
	default:
		p.Status, p.Since = StatusActive, later(p.Since, known.activeSince)
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func excludedStatus(reason graph.Reason) Status {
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

// Served says which version a target resolves to.
type Served struct {
	Deployment graph.DeploymentID   `json:"deployment"`
	Versions   []graph.DeploymentID `json:"versions,omitempty"` // newest first
	Chain      string               `json:"chain"`
	Head       uint64               `json:"head"`
}

func (d *Dispatcher) served(target resolved) Served {
	return Served{target.ID, target.versions, target.Chain, d.Head(target.Deployment).Number}
}

// TargetStatus is how well a subgraph or deployment can be served now.
type TargetStatus struct {
	Served
	// SecondsBehind is that of the freshest indexer that can answer, if any can.
	SecondsBehind  *int64 `json:"seconds_behind"`
	UsableIndexers int    `json:"usable_indexers"`
	Indexers       []Pair `json:"indexers"`
}

// Status resolves a target as a query would.
func (d *Dispatcher) Status(target Target, grant *auth.Grant) (*TargetStatus, *Error) {
	deployment, refusal := d.resolve(target, grant, time.Now())
	if refusal != nil {
		return nil, refusal
	}
	status := &TargetStatus{Served: d.served(deployment)}
	for _, indexing := range deployment.Indexings {
		p := d.Pair(deployment.Deployment, indexing)
		status.Indexers = append(status.Indexers, p)
		if p.Status.Usable() {
			status.UsableIndexers++
		}
		if (p.Status.Usable() || p.Status == StatusSyncing) && (status.SecondsBehind == nil || p.SecondsBehind < *status.SecondsBehind) {
			status.SecondsBehind = &p.SecondsBehind
		}
	}
	return status, nil
}
