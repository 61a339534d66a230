package discovery

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
)

const (
	poiBatch = 10
	// poiLifetime is how long a known proof goes without being asked for again.
	poiLifetime = 20 * time.Minute
)

// poiKey names a public proof of indexing.
type poiKey struct {
	deployment graph.DeploymentID
	block      uint64
}

type knownPOI struct {
	hash graph.Hash
	at   time.Time
}

type poiRow struct {
	Deployment      graph.DeploymentID
	ProofOfIndexing *graph.Hash
	Block           struct{ Number peer.Digits }
}

// readPOIs reports no failure: a proof that is never answered blocks its pair.
func (p *probe) readPOIs(ctx context.Context) {
	var mu sync.Mutex
	var splits atomic.Int64
	splits.Store(int64(len(p.poiKeys)))
	p.pois = map[poiKey]graph.Hash{}
	ask := func(b batch) error {
		keys := p.poiKeys[b.start:b.end]
		requests := make([]string, len(keys))
		for i, key := range keys {
			requests[i] = fmt.Sprintf("{deployment:%q,blockNumber:%d}", key.deployment, key.block)
		}
		query := peer.List{
			Field: "publicProofsOfIndexing", Arguments: "requests:[" + strings.Join(requests, ",") + "]",
			Selection: "deployment proofOfIndexing block{number}", RowLimit: maxSmallReply, Budget: new(int64(maxSmallReply)),
		}
		return p.queryRows(ctx, "status", query, func(raw []byte) {
			var row poiRow
			if json.Unmarshal(raw, &row) != nil {
				return
			}
			block, ok := row.Block.Number.Uint()
			if key := (poiKey{row.Deployment, block}); ok && row.ProofOfIndexing != nil && slices.Contains(keys, key) {
				mu.Lock()
				defer mu.Unlock()
				p.pois[key] = *row.ProofOfIndexing
			}
		})
	}
	if err := inParallel(ctx, len(p.poiKeys), poiBatch, func(b batch) error { return bisect(b, &splits, ask) }); err != nil {
		p.opts.Logger.Debug("an indexer gave no proof of indexing", "indexer", p.offer.id, "error", p.peer.Describe(err))
	}
}
