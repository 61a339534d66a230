package devnet

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
	"graphgateway/internal/agora"
	"graphgateway/internal/devnet/memo"
	"graphgateway/internal/devnet/ports"
)

// IndexerSpec describes an indexer. The zero value is instant, up to date,
// unstaked and has no cost model.
type IndexerSpec struct {
	Name         string // gives the id; "indexer-N" if empty
	Latency, Lag time.Duration
	Jitter       Jitter
	StakeGRT     uint64
	// CostModel is Agora text, and CostGlobals its JSON variables. It is the
	// global model, which prices every deployment.
	CostModel, CostGlobals    string
	NoIndexedHeader           bool
	NoTimestamps              bool   // graph-indexed and _meta have null for them
	Chunked                   bool   // answers have no Content-Length
	MaxFirst                  int    // its limit on first; 0 is graph-node's 1,000
	History                   uint64 // blocks kept before the latest; 0 keeps all
	Version, GraphNodeVersion string // current ones if empty
	Quirks                    Quirks
	// GracePeriods makes it as lenient as a real indexer: a closed allocation is
	// good for an hour, and any fee for a minute after a price change.
	GracePeriods bool
}

// Jitter varies an indexer's latency. The zero value keeps it constant.
type Jitter struct {
	Spread     float64 // 0.2 is anywhere from 20% less to 20% more
	TailChance float64 // the share of queries that take TailFactor times as long
	TailFactor float64
}

// UsualJitter is that of the default indexers and the scenarios.
func UsualJitter() Jitter { return Jitter{Spread: 0.2, TailChance: 0.02, TailFactor: 8} }

// DefaultIndexers returns six indexers, any three of which fit one budget.
func DefaultIndexers() []IndexerSpec {
	const ms = time.Millisecond
	specs := []IndexerSpec{
		{Name: "alpha", Latency: 10 * ms, StakeGRT: 5_000_000, CostModel: flatPrice("0.00004")},
		{Name: "bravo", Latency: 20 * ms, StakeGRT: 2_000_000, CostModel: flatPrice("0.00003")},
		{Name: "charlie", Latency: 35 * ms, Lag: time.Second, StakeGRT: 1_000_000, CostModel: flatPrice("0.00002")},
		{Name: "delta", Latency: 60 * ms, Lag: 3 * time.Second, StakeGRT: 500_000,
			CostModel: "query { swaps(first: $n) } when $n > 100 => 0.0001;\n" + flatPrice("0.00005")},
		{Name: "echo", Latency: 120 * ms, Lag: 10 * time.Second, StakeGRT: 200_000, CostModel: flatPrice("0.00001")},
		{Name: "foxtrot", Latency: 250 * ms, Lag: 45 * time.Second, StakeGRT: 100_000, NoIndexedHeader: true},
	}
	for i := range specs {
		specs[i].Jitter = UsualJitter()
	}
	return specs
}

func flatPrice(grt string) string { return "default => " + grt + ";" }

// Indexer is an indexer-service with its graph-node.
type Indexer struct {
	network *Network
	spec    IndexerSpec
	minor   uint64 // of its graph-node's version
	id      graph.IndexerID
	url     string
	token   string
	port    *ports.Port // nil for filler
	gets    *rate.Limiter
	log     receiptLog
	queries atomic.Int64
	lookups atomic.Int64
	state   atomic.Pointer[state]

	reorged, dropped countdown

	holdings holdings // under the registry's lock

	changing sync.Mutex // orders changes of state and port
	drawing  sync.Mutex
	random   *rand.Rand
}

// state is what can be switched. It is never edited once it is published.
type state struct {
	general      spell
	faults       map[graph.DeploymentID]spell
	lags         map[graph.DeploymentID]time.Duration
	histories    map[graph.DeploymentID]uint64
	names        map[string]naming
	latency, lag time.Duration
	prices       prices
	queryCache   *memo.Cache[string, []byte] // nil without Quirks.QueryCache
	replaced     chan struct{}
}

type prices struct {
	text  string
	model *agora.Model // nil if there is none or it does not compile
	since time.Time
}

func (n *Network) newIndexer(spec IndexerSpec, url string, logSize int) *Indexer {
	spec.Version = cmp.Or(spec.Version, "2.2.1")
	spec.GraphNodeVersion = cmp.Or(spec.GraphNodeVersion, "0.44.0")
	id := graph.IndexerID(deriveAddress("indexer " + spec.Name))
	i := &Indexer{
		network: n, spec: spec, minor: minorOf(spec.GraphNodeVersion), id: id, url: url, token: spec.Name + "-token",
		gets:     rate.NewLimiter(rate.Every(100*time.Millisecond), 10), // a real one has one for each client address
		log:      receiptLog{limit: logSize},
		holdings: holdings{all: map[graph.AllocationID]*allocation{}, active: map[*deployment]*allocation{}},
		random:   rand.New(rand.NewPCG(n.options.Seed, binary.BigEndian.Uint64(id[:]))),
	}
	i.state.Store(&state{
		general: spell{fault: FaultNone}, latency: spec.Latency, lag: spec.Lag,
		prices: i.compile(spec.CostModel), queryCache: i.newQueryCache(), replaced: make(chan struct{}),
	})
	return i
}

func (i *Indexer) compile(text string) prices {
	p := prices{text: text, since: time.Now()}
	if text != "" {
		if model, err := agora.Compile(text, i.spec.CostGlobals); err == nil {
			p.model = model
		}
	}
	return p
}

// ID returns the indexer's address.
func (i *Indexer) ID() graph.IndexerID { return i.id }

// Name returns the name of its spec.
func (i *Indexer) Name() string { return i.spec.Name }

// URL returns its registered URL, which ends in a slash.
func (i *Indexer) URL() string { return i.url }

// Token returns its bearer token for free queries.
func (i *Indexer) Token() string { return i.token }

// GraphNodeURL returns the base of its graph-node's query port, which serves only
// subgraphs/id/…, with no payment, envelope or attestation.
func (i *Indexer) GraphNodeURL() string { return i.url + graphNodePath[1:] }

// GraphNodeStatusURL returns the endpoint of its graph-node's status API.
func (i *Indexer) GraphNodeStatusURL() string { return i.url + graphNodeStatusPath[1:] }

// Queries counts the queries that reached it, paid or not.
func (i *Indexer) Queries() int { return int(i.queries.Load()) }

// SetLag puts it behind the chain's head.
func (i *Indexer) SetLag(lag time.Duration) { i.update(func(s *state) { s.lag = lag }) }

// SetLagOn sets its whole lag on one deployment, in place of SetLag's and a new version's.
func (i *Indexer) SetLagOn(id graph.DeploymentID, lag time.Duration) {
	i.update(func(s *state) { s.lags = with(s.lags, id, lag) })
}

// SetHistoryOn sets how many blocks it keeps of one deployment, in place of its spec's History.
func (i *Indexer) SetHistoryOn(id graph.DeploymentID, blocks uint64) {
	i.update(func(s *state) { s.histories = with(s.histories, id, blocks) })
}

// with returns a copy of a map, with one entry set.
func with[K comparable, V any](old map[K]V, key K, value V) map[K]V {
	next := make(map[K]V, len(old)+1)
	maps.Copy(next, old)
	next[key] = value
	return next
}

// SetLatency sets how long a query takes, before jitter.
func (i *Indexer) SetLatency(latency time.Duration) { i.update(func(s *state) { s.latency = latency }) }

// SetCostModel replaces its prices. As on a real indexer, a model that does not
// compile is still published, and the minimum fee is then 1 wei.
func (i *Indexer) SetCostModel(text string) { i.update(func(s *state) { s.prices = i.compile(text) }) }

func (i *Indexer) update(edit func(*state)) {
	i.changing.Lock()
	defer i.changing.Unlock()
	next := *i.state.Load()
	edit(&next)
	next.replaced = make(chan struct{})
	close(i.state.Swap(&next).replaced)
}

// Reallocate closes each of its allocations and opens a new one.
func (i *Indexer) Reallocate() { i.network.registry.reallocate(i) }

// Allocation returns its active allocation on a deployment, or the zero id.
func (i *Indexer) Allocation(on graph.DeploymentID) graph.AllocationID {
	if a := i.network.registry.activeAllocation(i, on); a != nil {
		return a.id
	}
	return graph.AllocationID{}
}

// MarkRedeemed refuses further receipts for one of its allocations, as after the last RAV.
func (i *Indexer) MarkRedeemed(id graph.AllocationID) {
	i.network.registry.change(func() {
		if a := i.holdings.all[id]; a != nil {
			a.redeemed = true
		}
	})
}

func (i *Indexer) drawLatency(s condition) time.Duration {
	latency, jitter := float64(s.latency), i.spec.Jitter
	if jitter != (Jitter{}) {
		i.drawing.Lock()
		spread, tail := i.random.Float64(), i.random.Float64()
		i.drawing.Unlock()
		latency *= 1 + jitter.Spread*(2*spread-1)
		if tail < jitter.TailChance {
			latency *= jitter.TailFactor
		}
	}
	if s.has(FaultSlow) {
		return time.Duration(latency) + SlowDelay
	}
	return time.Duration(latency)
}
