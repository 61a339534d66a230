package publish

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/atomicfile"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/peer"
)

const (
	// The pause between polls doubles while they bring nothing.
	minPause, maxPause = 5 * time.Second, 2 * time.Minute
	// minSpacing holds for announced heads too, since each rebuilds the catalog.
	minSpacing   = time.Second
	fetchTimeout = 20 * time.Second
	walkTimeout  = 10 * time.Minute
	dropAfter    = 30 * time.Minute
	// firstWait is how long publishers that are new can keep a gateway from being ready.
	firstWait = 10 * time.Second

	placeVersion = 1
)

// Source is a publisher to follow.
type Source struct {
	Name    string
	Address graph.Address // that signs
	URL     *url.URL      // of the folder that holds its head
}

// Options are a Follower's parts.
type Options struct {
	Sources []Source
	Client  *http.Client
	// DataDir keeps the place in each chain, unless it is empty.
	DataDir string
	// SetPartners is told of all partners whenever one changes.
	SetPartners func([]discovery.Partner)
	Logger      *slog.Logger
	Metrics     prometheus.Registerer
}

// Follower follows publishers. It is safe for concurrent use.
type Follower struct {
	opts       Options
	publishers []*publisher
	startedAt  time.Time
	checks     *rate.Limiter // of announcements' signatures
	failing    *prometheus.GaugeVec

	mu sync.Mutex // orders the calls of SetPartners
}

type publisher struct {
	Source
	log     *slog.Logger
	wake    chan struct{}
	state   atomic.Pointer[state]
	dropped atomic.Bool
	tried   atomic.Bool
}

// NewFollower sets the partners as they were last seen.
func NewFollower(opts Options) *Follower {
	f := &Follower{opts: opts, startedAt: time.Now(), checks: rate.NewLimiter(checkRate, checkRate)}
	f.failing = promauto.With(opts.Metrics).NewGaugeVec(prometheus.GaugeOpts{
		Name: "gw_publisher_failing", Help: "1 if the last poll of a publisher failed or was refused; else 0.",
	}, []string{"name"})
	for _, source := range opts.Sources {
		p := &publisher{Source: source, log: opts.Logger.With("publisher", source.Name), wake: make(chan struct{}, 1)}
		saved, err := f.load(p)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			p.log.Warn("ignoring the saved place in a publisher's chain", "error", err)
		}
		p.state.Store(saved)
		p.tried.Store(err == nil)
		f.publishers = append(f.publishers, p)
	}
	f.tell()
	return f
}

// Ready reports whether each publisher has been heard, or waited for.
func (f *Follower) Ready() bool {
	return time.Since(f.startedAt) >= firstWait || !slices.ContainsFunc(f.publishers, func(p *publisher) bool { return !p.tried.Load() })
}

// Run polls until ctx ends.
func (f *Follower) Run(ctx context.Context) error {
	var all sync.WaitGroup
	for _, p := range f.publishers {
		all.Go(func() { f.follow(ctx, p) })
	}
	all.Wait()
	return nil
}

func (f *Follower) follow(ctx context.Context, p *publisher) {
	reachedAt, lastFailure := time.Now(), ""
	for pause := minPause; ; pause = min(2*pause, maxPause) {
		old := p.state.Load()
		next, err := p.read(ctx, f.opts.Client, old)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			reachedAt, lastFailure = time.Now(), ""
			f.failing.WithLabelValues(p.Name).Set(0)
		} else if f.failing.WithLabelValues(p.Name).Set(1); err.Error() != lastFailure {
			lastFailure = err.Error()
			p.log.Warn("could not follow a publisher", "error", err)
		}
		if next != old {
			pause = minPause
			f.take(p, next)
		}
		drop := time.Since(reachedAt) >= dropAfter
		if was := p.dropped.Swap(drop); was != drop || next != old {
			if drop {
				p.log.Warn("dropping a publisher until it is back", "unreachable_for", dropAfter)
			}
			f.tell()
		}
		if p.tried.Store(true); !clock.Sleep(ctx, minSpacing) {
			return
		}
		select {
		case <-time.After(pause - minSpacing):
		case <-p.wake:
			pause = minPause / 2 // a cache in front of its files may still have the old head
		case <-ctx.Done():
			return
		}
	}
}

func (s Source) read(ctx context.Context, client *http.Client, from *state) (*state, error) {
	ctx, cancel := context.WithTimeout(ctx, walkTimeout)
	defer cancel()
	w := walk{signer: s.Address, read: func(name string, limit int64) ([]byte, error) {
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		defer cancel()
		var file bytes.Buffer
		err := peer.Peer{Client: client, URL: s.URL.JoinPath(name)}.Read(ctx, "", limit, &file)
		return file.Bytes(), err
	}}
	next, err := w.advance(from)
	if err != nil {
		err = errors.New(peer.Peer{URL: s.URL}.Describe(err))
	}
	return next, err
}

// Read walks a publisher's whole chain, and returns what it advertises.
func (s Source) Read(ctx context.Context, client *http.Client) (discovery.Partner, error) {
	all, err := s.read(ctx, client, &state{})
	return all.partner(s.Name), err
}

func (f *Follower) take(p *publisher, next *state) {
	p.state.Store(next)
	p.log.Info("followed a publisher", "deployments", len(next.Deployments), "advertisement", next.Head.Advertisement)
	if f.opts.DataDir == "" {
		return
	}
	err := atomicfile.Replace(f.path(p), func(w io.Writer) error { return json.NewEncoder(w).Encode(place{placeVersion, *next}) })
	if err != nil {
		p.log.Warn("could not save the place in a publisher's chain", "error", err)
	}
}

func (f *Follower) tell() {
	f.mu.Lock()
	defer f.mu.Unlock()
	var partners []discovery.Partner
	for _, p := range f.publishers {
		if s := p.state.Load(); s.URL != "" && !p.dropped.Load() {
			partners = append(partners, s.partner(p.Name))
		}
	}
	f.opts.SetPartners(partners)
}

func (s *state) partner(name string) discovery.Partner {
	partner := discovery.Partner{Name: name}
	if u, err := parseURL(s.URL); err == nil {
		partner.URL = u.JoinPath("/")
	}
	for id, p := range s.Deployments {
		partner.Deployments = append(partner.Deployments, discovery.Holding{ID: id, Chain: p.Chain, EarliestBlock: p.EarliestBlock, Health: p.health()})
	}
	return partner
}

// place is the file that a follower keeps for a publisher.
type place struct {
	Version int `json:"version"`
	state
}

func (f *Follower) path(p *publisher) string {
	return filepath.Join(f.opts.DataDir, "publishers", p.Address.String()+".json")
}

func (f *Follower) load(p *publisher) (*state, error) {
	if f.opts.DataDir == "" {
		return &state{}, fs.ErrNotExist
	}
	var saved place
	file, err := os.ReadFile(f.path(p))
	if err == nil {
		err = json.Unmarshal(file, &saved)
	}
	if err == nil && saved.Version != placeVersion {
		err = fmt.Errorf("its format is version %d, and this program reads %d", saved.Version, placeVersion)
	}
	if err != nil {
		return &state{}, err
	}
	return &saved.state, nil
}
