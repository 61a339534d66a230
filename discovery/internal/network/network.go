// Package network reads the network subgraph from trusted indexers. All pages of
// a read are of one recent block, no older than that of the last read. A row
// that makes no sense is skipped, and no error holds a source's secrets.
package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
)

// Reads of one indexer's allocations are limited over all indexers together.
const (
	rereadsPerSecond = 5
	rereadBurst      = 20
)

// Reader reads the network subgraph from whichever trusted indexer answers.
type Reader struct {
	sources []peer.Peer
	maxLag  time.Duration
	logger  *slog.Logger
	rereads *rate.Limiter

	mu       sync.Mutex
	last     graph.Block // of the last read, whole or of changes
	lastGood int         // who answered it

	// Only Read uses these.
	subgraphs, deployments int    // counted in the last whole read
	settled                uint64 // the block of the read before last
}

// NewReader returns a Reader that refuses blocks older than maxLag.
func NewReader(sources []peer.Peer, maxLag time.Duration, logger *slog.Logger) *Reader {
	return &Reader{sources: sources, maxLag: maxLag, logger: logger, rereads: rate.NewLimiter(rereadsPerSecond, rereadBurst)}
}

// Read tries the sources in order. It reads only the changes unless whole is set, another
// source than the last answers, or that one cannot tell them. Calls must not overlap, and
// the first must be whole.
func (t *Reader) Read(ctx context.Context, whole bool) (*topology.Update, error) {
	t.mu.Lock()
	last, lastGood := t.last, t.lastGood
	t.mu.Unlock()
	read, source, err := t.failOver(ctx, 0, func(r *reading, source int) (*topology.Update, error) {
		if !whole && source == lastGood {
			// Each block is covered twice, so that a shallow reorg hides no row.
			err := r.changes(ctx, t.settled+1)
			if _, refused := errors.AsType[peer.QueryError](err); !refused && (err != nil || r.topology.Block.Number >= last.Number) {
				return r.result(false), err
			}
			*r = *newReading(r.source, r.minBlock, r.maxLag)
		}
		err := r.everything(ctx, t.subgraphs, t.deployments)
		return r.result(true), err
	})
	if err != nil {
		return nil, err
	}
	if read.Whole {
		t.subgraphs, t.deployments = len(read.Subgraphs), len(read.Deployments)
	}
	t.settled = min(cmp.Or(last.Number, read.Block.Number), read.Block.Number)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last, t.lastGood = read.Block, source
	return read, nil
}

// ReadIndexer reads one indexer's active allocations, and no subgraphs.
func (t *Reader) ReadIndexer(ctx context.Context, id graph.IndexerID) (*topology.Topology, error) {
	if err := t.rereads.Wait(ctx); err != nil {
		return nil, err
	}
	t.mu.Lock()
	first := t.lastGood
	t.mu.Unlock()
	read, _, err := t.failOver(ctx, first, func(r *reading, _ int) (*topology.Update, error) {
		err := r.allocations(ctx, fmt.Sprintf("%s, indexer: %q", activeAllocations, id))
		return r.result(false), err
	})
	if err != nil {
		return nil, err
	}
	return &read.Topology, nil
}

func (t *Reader) failOver(ctx context.Context, first int, read func(*reading, int) (*topology.Update, error)) (*topology.Update, int, error) {
	var failures []string
	for n := range t.sources {
		i := (first + n) % len(t.sources)
		source := t.sources[i]
		r := newReading(source, t.minBlock(), t.maxLag)
		result, err := read(r, i)
		if ctx.Err() != nil {
			return nil, 0, ctx.Err()
		}
		if err != nil {
			failures = append(failures, fmt.Sprintf("trusted indexer %d (%s): %s", i, source.URL.Host, source.Describe(err)))
			continue
		}
		if len(failures) > 0 {
			t.logger.Warn("failed over to another trusted indexer", "error", strings.Join(failures, "; "))
		}
		if r.skipped > 0 {
			t.logger.Warn("skipped unreadable rows of the network subgraph", "rows", r.skipped)
		}
		return result, i, nil
	}
	return nil, 0, errors.New(strings.Join(failures, "; "))
}

// minBlock keeps the picture from going back in time. Once the last block is
// over the lag limit, that limit does the same, and a false number is forgotten.
func (t *Reader) minBlock() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.last.Time) > t.maxLag {
		return 0
	}
	return t.last.Number
}

// Check asks for the first row of each list, and says which block the source serves.
func Check(ctx context.Context, source peer.Peer, maxLag time.Duration) (summary string, err error) {
	r := newReading(source, 0, maxLag)
	if err := r.sample(ctx); err != nil {
		return "", errors.New(r.source.Describe(err) + remedy(err))
	}
	block := r.topology.Block
	return fmt.Sprintf("network subgraph at block %d, %v old", block.Number, max(0, time.Since(block.Time)).Round(time.Second)), nil
}

func (r *reading) sample(ctx context.Context) error {
	page, err := r.query(ctx, subgraphsAfter("", 1, activeSubgraphs))
	if err != nil {
		return err
	}
	if len(page.subgraphs) == 0 {
		return errNoSubgraphs
	}
	_, err = r.allocationsAfter(ctx, "", 1, activeAllocations)
	return err
}

func remedy(err error) string {
	status, ok := errors.AsType[*peer.StatusError](err)
	if !ok {
		return ""
	}
	switch status.Code {
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden:
		return "; the token must be the indexer's free-query token"
	case http.StatusNotFound, http.StatusMethodNotAllowed:
		return "; the URL must be the whole endpoint, such as https://host/subgraphs/id/Qm…"
	default:
		return ""
	}
}
