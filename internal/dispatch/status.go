package dispatch

import (
	"context"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"time"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/selection"
)

const (
	// activeFor is how long after an answer a pair counts as active.
	activeFor = 5 * time.Minute
	// sweepEvery is how long a change of status can go unnoticed, unless the
	// network is so large that sweeps would take over 1/sweepShare of a CPU.
	sweepEvery = 10 * time.Second
	sweepShare = 200
)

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

// Monitor is a Dispatcher that also tells each pair's status, and since when.
//
// Discovery dates exclusions. What follows from the chain's head or from queries
// has no event to date it, so Watch looks at every pair now and then. Only a pair
// that has been something other than ready takes memory: 16 bytes in a map.
type Monitor struct {
	*Dispatcher
	seed maphash.Seed

	mu      sync.Mutex      // comes after a route's
	marks   map[uint64]mark // by the hash of a pairKey
	sweep   uint8
	sweptAt time.Time
}

type pairKey struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

// mark is a pair's status when last seen. No mark means ready since Indexing.Since.
type mark struct {
	since uint32 // Unix time
	rank  uint8
	sweep uint8 // the last one that met the pair
}

// NewMonitor returns d's Monitor, whose times are right while Watch runs.
func NewMonitor(d *Dispatcher) *Monitor {
	return &Monitor{Dispatcher: d, seed: maphash.MakeSeed(), marks: map[uint64]mark{}}
}

// Watch notes changes of status until ctx ends.
func (m *Monitor) Watch(ctx context.Context) error {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			if snapshot := m.opts.Discovery.Snapshot(); snapshot != nil {
				began := time.Now()
				m.sweepOver(snapshot, began)
				ticker.Reset(min(max(sweepEvery, sweepShare*time.Since(began)), activeFor/2))
			}
		}
	}
}

func (m *Monitor) sweepOver(snapshot *discovery.Snapshot, now time.Time) {
	for deployment := range snapshot.AllOffered() {
		m.inspect(deployment, deployment.Indexings, now, func(s standing) { m.since(s) })
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.marks, func(_ uint64, last mark) bool { return last.sweep != m.sweep })
	m.sweep, m.sweptAt = m.sweep+1, now
}

// standing is a pair at one instant. It is valid while its route's mutex is held.
type standing struct {
	deployment *discovery.Deployment
	indexing   *discovery.Indexing
	known      *pair // nil without a recent query
	head       *chain.Head
	progress   sighting
	now        time.Time
}

// inspect shows each of indexings to look. It scores nothing and makes no route,
// so it is cheap enough for the whole network.
func (m *Monitor) inspect(deployment *discovery.Deployment, indexings []*discovery.Indexing, now time.Time, look func(standing)) {
	if len(indexings) == 0 {
		return
	}
	head := m.Head(deployment)
	for indexing, known := range m.routes.records(deployment.ID, indexings) {
		look(standing{deployment, indexing, known, head, known.progress(indexing, head, now), now})
	}
}

func (s *standing) status() (Status, graph.Reason) {
	switch excluded := s.indexing.Excluded; {
	case excluded != nil:
		return ExcludedStatus(excluded.Reason), excluded.Reason
	case s.indexing.Health == discovery.Failed:
		return StatusUnhealthy, graph.ReasonFailed
	case s.indexing.Health == discovery.Paused:
		return StatusUnhealthy, graph.ReasonPaused
	case s.known != nil && s.known.history.BackingOff():
		return StatusUnhealthy, s.known.lastTrouble().Reason
	case s.progress.behind > staleAfter:
		return StatusSyncing, graph.ReasonTooFarBehind
	case s.known != nil && s.known.answeredAt.Age(s.now) <= activeFor:
		return StatusActive, ""
	default:
		return StatusReady, ""
	}
}

// since notes the pair's status, and returns when it began, to the second.
func (m *Monitor) since(s standing) time.Time {
	status, _ := s.status()
	// Indexing.Since also moves with the health of a pair that stays blocked.
	dated, blocked := s.indexing.Since.Unix(), status == StatusBlocked
	if !blocked && (s.indexing.Excluded != nil || s.indexing.Health != discovery.Healthy) {
		return time.Unix(dated, 0)
	}
	key := maphash.Comparable(m.seed, pairKey{s.deployment.ID, s.indexing.Indexer.ID})
	m.mu.Lock()
	defer m.mu.Unlock()
	was := StatusReady
	last, marked := m.marks[key]
	if marked && (blocked || int64(last.since) >= dated) {
		was = Statuses()[last.rank]
	} else if status == StatusReady {
		return time.Unix(dated, 0)
	}
	if status != was {
		began := later(s.began(status, was), later(s.indexing.Since, m.sweptAt))
		last = mark{since: uint32(began.Unix()), rank: uint8(status.Rank())}
	}
	last.sweep = m.sweep
	m.marks[key] = last
	return time.Unix(int64(last.since), 0)
}

// began returns the time of the event behind a change of status.
func (s *standing) began(status, was Status) time.Time {
	switch {
	case status == StatusBlocked:
		return s.indexing.Since
	case status == StatusUnhealthy:
		return s.known.troubleSince.Time(s.now)
	case status == StatusSyncing, was == StatusSyncing:
		return s.progress.at.Time(s.now)
	case status == StatusActive:
		return s.known.activeSince.Time(s.now)
	case was == StatusActive && s.known != nil:
		return s.known.answeredAt.Time(s.now).Add(activeFor)
	default: // its record has expired
		return s.now
	}
}

// Pair describes one of a deployment's indexings, scored for a latest-block query.
func (m *Monitor) Pair(deployment *discovery.Deployment, indexing *discovery.Indexing) Pair {
	p := Pair{Indexer: indexing.Indexer.ID, Deployment: deployment.ID, Allocation: indexing.Allocation}
	m.inspect(deployment, []*discovery.Indexing{indexing}, time.Now(), func(s standing) {
		var c candidate
		c.recall(indexing, s.known, 0, s.head, s.now)
		c.Behind = c.progress.behind
		p.Prospects, p.Since = c.prospects(), m.since(s).UTC()
		switch p.Status, p.Reason = s.status(); {
		case indexing.Excluded != nil:
			p.Detail = indexing.Excluded.Detail
		case p.Status == StatusUnhealthy && indexing.Health == discovery.Healthy:
			p.Detail = "backing off after " + s.known.lastTrouble().Error()
		}
	})
	return p
}

// Survey tells note the status of each of a deployment's indexings, at a small part
// of Pair's cost. note must not call the Monitor.
func (m *Monitor) Survey(deployment *discovery.Deployment, indexings []*discovery.Indexing, now time.Time, note func(*discovery.Indexing, Status)) {
	m.inspect(deployment, indexings, now, func(s standing) {
		status, _ := s.status()
		note(s.indexing, status)
	})
}

// Serving returns the version that a query would get, or nil.
func (m *Monitor) Serving(snapshot *discovery.Snapshot, subgraph *discovery.Subgraph) *discovery.Deployment {
	return m.chooseVersion(snapshot, subgraph.Versions, 0, time.Now())
}

// Head returns the head of a deployment's chain.
func (d *Dispatcher) Head(deployment *discovery.Deployment) *chain.Head {
	return d.opts.Chains.Chain(deployment.Chain).Head()
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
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

// Status is Monitor.Status for a single look, without a past to date changes by.
func (d *Dispatcher) Status(target Target, grant *auth.Grant) (*TargetStatus, *Error) {
	return NewMonitor(d).Status(target, grant)
}

// Status resolves a target as a query would.
func (m *Monitor) Status(target Target, grant *auth.Grant) (*TargetStatus, *Error) {
	deployment, refusal := m.resolve(target, grant, time.Now())
	if refusal != nil {
		return nil, refusal
	}
	status := &TargetStatus{Served: m.served(deployment)}
	for _, indexing := range deployment.Indexings {
		p := m.Pair(deployment.Deployment, indexing)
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
