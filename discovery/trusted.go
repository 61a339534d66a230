package discovery

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
)

// Reads of one indexer's allocations are limited over all indexers together.
const (
	rereadsPerSecond = 5
	rereadBurst      = 20
	rereadTimeout    = 10 * time.Second
)

// trustedSet reads the network subgraph from whichever trusted indexer answers.
type trustedSet struct {
	opts    *Options
	rereads *rate.Limiter

	mu       sync.Mutex
	last     graph.Block // of the last whole read
	lastGood int         // who answered it

	subgraphs, deployments int // counted in that read; only its goroutine uses them
}

func newTrustedSet(opts *Options) *trustedSet {
	return &trustedSet{opts: opts, rereads: rate.NewLimiter(rereadsPerSecond, rereadBurst)}
}

// readAll reads the whole topology, trying the indexers in order.
func (t *trustedSet) readAll(ctx context.Context) (*topology, error) {
	read, source, err := t.failOver(ctx, 0, func(r *reading) error {
		r.reserve(t.subgraphs, t.deployments)
		return r.everything(ctx)
	})
	if err != nil {
		return nil, err
	}
	t.subgraphs, t.deployments = len(read.Subgraphs), len(read.Deployments)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last, t.lastGood = read.Block, source
	return read, nil
}

// reread returns what has become of one indexer's offer.
func (t *trustedSet) reread(ctx context.Context, old *offer) (*offer, error) {
	ctx, cancel := context.WithTimeout(ctx, rereadTimeout)
	defer cancel()
	if err := t.rereads.Wait(ctx); err != nil {
		return nil, err
	}
	t.mu.Lock()
	first := t.lastGood
	t.mu.Unlock()
	read, _, err := t.failOver(ctx, first, func(r *reading) error { return r.allocationsOf(ctx, old.id) })
	if err != nil {
		return nil, err
	}
	for _, r := range read.Indexers {
		if r.ID == old.id {
			return read.offer(r), nil
		}
	}
	return &offer{id: old.id, url: old.url, stake: old.stake, block: read.Block.Number}, nil
}

func (t *trustedSet) failOver(ctx context.Context, first int, read func(*reading) error) (*topology, int, error) {
	var failures []string
	for n := range t.opts.TrustedIndexers {
		i := (first + n) % len(t.opts.TrustedIndexers)
		source := t.opts.TrustedIndexers[i].peer(t.opts.TrustedClient)
		r := newReading(source, t.minBlock(), t.opts.MaxLag)
		err := read(r)
		if ctx.Err() != nil {
			return nil, 0, ctx.Err()
		}
		if err != nil {
			failures = append(failures, fmt.Sprintf("trusted indexer %d (%s): %s", i, source.url.Host, source.describe(err)))
			continue
		}
		if len(failures) > 0 {
			t.opts.Logger.Warn("failed over to another trusted indexer", "error", strings.Join(failures, "; "))
		}
		if r.skipped > 0 {
			t.opts.Logger.Warn("skipped unreadable rows of the network subgraph", "rows", r.skipped)
		}
		return new(r.topology), i, nil // a copy, which lets go of the reading's buffers
	}
	return nil, 0, errors.New(strings.Join(failures, "; "))
}

// minBlock keeps the picture from going back in time. Once the last block is
// over the lag limit, that limit does the same, and a false number is forgotten.
func (t *trustedSet) minBlock() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.last.Time) > t.opts.MaxLag {
		return 0
	}
	return t.last.Number
}

func (t TrustedIndexer) peer(client *http.Client) peer { return peer{client, t.URL, t.Token} }

// CheckTrusted asks a trusted indexer for the first row of each list that
// discovery reads, and says which block it serves. It fails if that block is
// older than maxLag; zero means the default. A nil client is a plain one.
func CheckTrusted(ctx context.Context, client *http.Client, trusted TrustedIndexer, maxLag time.Duration) (summary string, err error) {
	opts := Options{TrustedIndexers: []TrustedIndexer{trusted}, TrustedClient: client, MaxLag: maxLag}
	if err := opts.validate(); err != nil {
		return "", err
	}
	opts = opts.withDefaults()
	r := newReading(trusted.peer(opts.TrustedClient), 0, opts.MaxLag)
	if err := r.sample(ctx); err != nil {
		return "", errors.New(r.source.describe(err) + remedy(err))
	}
	block := r.topology.Block
	return fmt.Sprintf("network subgraph at block %d, %v old", block.Number, max(0, time.Since(block.Time)).Round(time.Second)), nil
}

func (r *reading) sample(ctx context.Context) error {
	page, err := r.query(ctx, subgraphsAfter("", 1))
	if err != nil {
		return err
	}
	if len(page.subgraphs) == 0 {
		return errNoSubgraphs
	}
	_, err = r.allocationsAfter(ctx, "", 1, "")
	return err
}

func remedy(err error) string {
	status, ok := errors.AsType[*statusError](err)
	if !ok {
		return ""
	}
	switch status.code {
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden:
		return "; the token must be the indexer's free-query token"
	case http.StatusNotFound, http.StatusMethodNotAllowed:
		return "; the URL must be the whole endpoint, such as https://host/subgraphs/id/Qm…"
	default:
		return ""
	}
}
