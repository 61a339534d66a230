// Package names follows the names that own graph-nodes give their subgraphs. A
// graph-node cannot list them, so each is looked up while it is asked for.
//
// Invariants:
//   - A name moves to a version only once a node has synced it, and discovery knows that.
//   - It moves away only when a node has left its version and no holder of that has left the
//     next, so nodes that differ cannot move it back and forth.
//   - One name is looked up at most once a second, and names that no node is known to
//     have share one rate limit.
package names

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/discovery"
	"graphgateway/graph"
)

const (
	// A look-up is repeated after fresh. Until usable, queries do not wait for that.
	fresh, usable = time.Second, 10 * time.Second

	unknownRate, unknownBurst = 10, 50
)

// Why a name has no version.
var (
	ErrUnknown = errors.New("no graph-node has this name")
	ErrBusy    = errors.New("too many unknown names are being looked up")
	ErrSilent  = errors.New("no graph-node answers on its status_url")
)

// wellFormed is wider than what graph-node takes, and needs no escaping.
var wellFormed = regexp.MustCompile(`^[\w/-]{1,255}$`)

// Discovery is the part of discovery.Service that look-ups use.
type Discovery interface {
	Snapshot() *discovery.Snapshot
	Refresh(indexer graph.IndexerID, topologyToo bool) <-chan struct{}
}

// Service is safe for concurrent use once Discovery has a snapshot.
type Service struct {
	discovery Discovery
	client    *http.Client
	log       *slog.Logger
	unknown   *rate.Limiter
	entries   sync.Map // name → *entry

	running context.Context
	stop    context.CancelFunc
	lookups sync.WaitGroup
	mu      sync.Mutex // for starting look-ups, and removing entries
}

type entry struct {
	last    atomic.Pointer[finding]
	pending chan struct{} // under Service.mu; nil between look-ups
}

// New returns a Service, which must be Run.
func New(d Discovery, client *http.Client, log *slog.Logger) *Service {
	s := &Service{discovery: d, client: client, log: log, unknown: rate.NewLimiter(unknownRate, unknownBurst)}
	s.running, s.stop = context.WithCancel(context.Background())
	return s
}

// Run ends the look-ups when ctx ends.
func (s *Service) Run(ctx context.Context) error {
	<-ctx.Done()
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.lookups.Wait()
	return nil
}

// Version returns the deployment that a name stands for, or one of the errors above.
func (s *Service) Version(name string) (graph.DeploymentID, error) {
	found := s.find(name).await()
	return found.served, found.err
}

// Covers reports whether a deployment is, or has been, a version of one of the names.
func (s *Service) Covers(names []string, id graph.DeploymentID) bool {
	asked := make([]promise, len(names))
	for i, name := range names {
		asked[i] = s.find(name)
	}
	return slices.ContainsFunc(asked, func(p promise) bool {
		return slices.ContainsFunc(p.await().views, func(v view) bool { return v.has(id) })
	})
}

// Known returns the names that have been asked for, each with its last version.
func (s *Service) Known() map[string]graph.DeploymentID {
	known := map[string]graph.DeploymentID{}
	s.each(func(name string, e *entry) {
		if last := e.last.Load(); last.err == nil {
			known[name] = last.served
		}
	})
	return known
}

func (s *Service) each(visit func(string, *entry)) {
	for key, value := range s.entries.Range {
		name, _ := key.(string)
		e, _ := value.(*entry)
		visit(name, e)
	}
}

func (s *Service) entry(name string) *entry {
	value, _ := s.entries.Load(name)
	e, _ := value.(*entry)
	return e
}

// promise is a finding, or the look-up that will give one.
type promise struct {
	found *finding
	entry *entry
	done  <-chan struct{}
}

func (p promise) await() *finding {
	if p.found != nil {
		return p.found
	}
	<-p.done
	return p.entry.last.Load()
}

func (s *Service) find(name string) promise {
	if e := s.entry(name); e != nil {
		if last := e.last.Load(); time.Since(last.at) < fresh {
			return promise{found: last}
		}
	}
	nodes := s.nodes()
	if len(nodes) == 0 || !wellFormed.MatchString(name) {
		return promise{found: &finding{err: ErrUnknown}}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	e, last := s.entry(name), &finding{err: ErrUnknown}
	if e != nil {
		last = e.last.Load()
	}
	switch {
	case time.Since(last.at) < fresh, s.running.Err() != nil:
		return promise{found: last}
	case e != nil && e.pending != nil:
	case last.err != nil && !s.unknown.Allow():
		return promise{found: &finding{err: ErrBusy}}
	default:
		if e == nil {
			e = s.add(name, last)
		}
		e.pending = make(chan struct{})
		s.lookups.Go(func() { s.update(name, e, nodes) })
	}
	if last.err == nil && time.Since(last.at) < usable {
		return promise{found: last}
	}
	return promise{entry: e, done: e.pending}
}

// add also forgets the unknown names that have expired. The caller holds mu.
func (s *Service) add(name string, first *finding) *entry {
	s.each(func(name string, e *entry) {
		if last := e.last.Load(); e.pending == nil && last.err != nil && time.Since(last.at) >= fresh {
			s.entries.Delete(name)
		}
	})
	e := new(entry)
	e.last.Store(first)
	s.entries.Store(name, e)
	return e
}

func (s *Service) nodes() (nodes []*discovery.Indexer) {
	for indexer := range s.discovery.Snapshot().Indexers() {
		if indexer.StatusURL != nil {
			nodes = append(nodes, indexer)
		}
	}
	return nodes
}

func (s *Service) update(name string, e *entry, nodes []*discovery.Indexer) {
	last := e.last.Load()
	next := last.successor(s.survey(name, nodes, last), time.Now())
	if next.err == nil && next.served != last.served {
		s.log.Info("serving a name", "name", name, "deployment", next.served)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e.last.Store(next)
	close(e.pending)
	e.pending = nil
}
