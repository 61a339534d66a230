package discovery

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/discovery/internal/hosts"
	"graphgateway/discovery/internal/network"
	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// wholeEvery is the number of intervals between whole reads of the topology, which are
// saved. They mend what reading changes cannot see: a deletion, or a deep reorg.
const wholeEvery = 120

// Service keeps the Snapshot current. Its methods are safe for concurrent use.
type Service struct {
	// Fixed at construction.
	opts    Options
	trusted *network.Reader
	models  *modelTable
	metrics *metrics
	stirred chan struct{} // signals progress of first probes

	usage   usage
	started atomic.Bool
	workers sync.WaitGroup
	visible atomic.Pointer[Snapshot] // nil until ready, then current; stored under mu

	// installing comes before mu. It is held while a catalog is built.
	installing sync.Mutex
	own        []OwnIndexer
	partners   []*offer
	aliases    map[string][]graph.DeploymentID
	running    context.Context // Run's; nil before and after it

	// mu is never held across a request or OnHead. It comes before a doorbell's.
	mu         sync.Mutex
	current    *Snapshot
	members    map[graph.IndexerID]*member // one for each indexer of current
	pairs      int                         // of the network's indexers, as last read
	blocklist  blocklist
	hosts      hosts.Blocklist
	exclusions map[graph.Exclusion]*graph.Exclusion
}

// New checks the options. Nothing is read before Run.
func New(opts Options) (*Service, error) {
	if err := opts.validate(); err != nil {
		return nil, err
	}
	s := &Service{
		opts:       opts.withDefaults(),
		hosts:      hosts.NewBlocklist(opts.BlockedNetworks),
		own:        opts.OwnIndexers,
		aliases:    opts.Aliases,
		models:     newModelTable(),
		stirred:    make(chan struct{}, 1),
		current:    emptySnapshot(&catalog{}),
		blocklist:  newBlocklist(opts.Blocklist),
		exclusions: map[graph.Exclusion]*graph.Exclusion{},
	}
	s.trusted = network.NewReader(s.opts.sources(), s.opts.MaxLag, s.opts.Logger)
	s.metrics = newMetrics(opts.Metrics, s.Snapshot)
	return s, nil
}

// Snapshot returns the current picture, or nil until there is a topology and
// the indexers that answer have been probed.
func (s *Service) Snapshot() *Snapshot { return s.visible.Load() }

// Run reads and probes until ctx ends, and returns nil once all its goroutines
// have stopped. Failures of peers are logged and retried. It may be called once.
func (s *Service) Run(ctx context.Context) error {
	if s.started.Swap(true) {
		return errors.New("discovery has already been run")
	}
	saved := s.restore(ctx)
	first := firstRead{tried: make(chan struct{}), succeeded: make(chan struct{})}
	if len(s.opts.TrustedIndexers) > 0 {
		s.workers.Go(func() { s.followNetwork(ctx, first) })
	} else {
		close(first.tried)
	}
	s.becomeReady(ctx, saved, first)
	<-ctx.Done()
	s.installing.Lock()
	s.running = nil // so that SetOwn starts no more workers
	s.installing.Unlock()
	s.workers.Wait()
	return nil
}

// restore installs the own indexers, and the saved topology if there is one.
func (s *Service) restore(ctx context.Context) (saved bool) {
	t := &topology.Topology{}
	if s.opts.DataDir != "" && len(s.opts.TrustedIndexers) > 0 {
		switch loaded, err := loadTopology(s.opts.DataDir, s.opts.NetworkName); {
		case err == nil:
			t, saved = loaded, true
			s.opts.Logger.Info("starting from the saved topology", "block", t.Block.Number, "age", time.Since(t.Block.Time).Round(time.Second))
		case !errors.Is(err, fs.ErrNotExist):
			s.opts.Logger.Warn("ignoring the saved topology", "error", err)
		}
	}
	s.install(ctx, &topology.Update{Topology: *t, Whole: true})
	return saved
}

// firstRead's channels close when a read of the network subgraph has first
// ended, and first been installed.
type firstRead struct{ tried, succeeded chan struct{} }

func (s *Service) followNetwork(ctx context.Context, first firstRead) {
	tried, succeeded := sync.OnceFunc(func() { close(first.tried) }), sync.OnceFunc(func() { close(first.succeeded) })
	var wholeAt time.Time
	for failures := 0; ; {
		started, pause := time.Now(), s.opts.Interval
		u, err := s.trusted.Read(ctx, time.Since(wholeAt) >= wholeEvery*s.opts.Interval)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			failures++
			pause = min(retryPause(pause, failures), pause)
			s.opts.Logger.Error("could not read the network subgraph", "error", err)
			s.metrics.reads.observe(started, err)
		case u.Whole:
			failures, wholeAt = 0, started
			s.install(ctx, u)
			s.opts.Logger.Debug("read the network subgraph", "block", u.Block.Number,
				"subgraphs", len(u.Subgraphs), "deployments", len(u.Deployments), "indexers", len(u.Indexers))
			s.metrics.reads.observe(started, nil)
			succeeded()
		default:
			failures = 0
			s.install(ctx, u)
			s.metrics.changes.observe(started, nil)
		}
		if tried(); err == nil && u.Whole && s.opts.DataDir != "" {
			if err := saveTopology(s.opts.DataDir, s.opts.NetworkName, &u.Topology); err != nil {
				s.opts.Logger.Warn("could not save the topology: a restart will need a trusted indexer", "error", err)
			}
		}
		if !clock.Sleep(ctx, pause) {
			return
		}
	}
}

// CheckTrusted asks a trusted indexer for the first row of each list that
// discovery reads, and says which block it serves. It fails if that block is
// older than maxLag; zero means the default. A nil client is a plain one.
func CheckTrusted(ctx context.Context, client *http.Client, trusted TrustedIndexer, maxLag time.Duration) (summary string, err error) {
	opts := Options{TrustedIndexers: []TrustedIndexer{trusted}, TrustedClient: client, MaxLag: maxLag}
	if err := opts.validate(); err != nil {
		return "", err
	}
	opts = opts.withDefaults()
	return network.Check(ctx, opts.sources()[0], opts.MaxLag)
}
