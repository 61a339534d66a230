package devnet

import (
	"time"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
	"graphgateway/internal/devnet/memo"
)

// Quirks are the ways in which an honest graph-node's answers differ from
// another's at the same block. IndexerSpec.GraphNodeVersion is one more.
type Quirks struct {
	ShuffledLocations bool   // an error's line and column come in random order
	SparseBlockCache  bool   // it lacks odd blocks: their hashes are not found, and they have no timestamp or parent
	Linguistic        bool   // its database's collation is not C
	OtherRanking      bool   // its PostgreSQL ranks fulltext matches differently
	FileDelay         uint64 // blocks until a file arrives; see NeverArrives
	Logs              bool   // _logs has its entries, where others have none

	ReplicaLag  time.Duration // entities come from a replica this far behind, the head and _meta do not
	EarlyHead   bool          // it reads the head as its latency begins, and again for graph-indexed as it ends
	RevertDelay time.Duration // it follows the old fork for this long after a reorg, and knows the new one's hashes
	QueryCache  bool          // it keeps answers by selection and block, and no reorg evicts them
}

// NeverArrives is the FileDelay of an indexer that finds no file.
const NeverArrives = 1 << 40

// The minor versions of graph-node that changed an answer.
const (
	sinceOrError       = 40
	sinceCurrentBucket = 42
	sinceLogs          = 44
)

const queryCacheBytes = 16 << 20

// minorOf takes what is no 0.x version for the newest.
func minorOf(version string) uint64 {
	if v, err := semver.NewVersion(version); err == nil && v.Major() == 0 {
		return v.Minor()
	}
	return sinceLogs
}

// position is a block on a chain that is known up to an era.
type position struct {
	eras  int
	block uint64
}

func (p progress) position() position { return position{len(p.chain.eras), p.latest} }

// upTo returns the chain as it was while it had so many eras.
func (c timeline) upTo(eras int) timeline {
	c.eras = c.eras[:eras]
	return c
}

// unreverted returns the chain without the reorgs after a time, and all that followed them.
func (c timeline) unreverted(after time.Time) timeline {
	for index := len(c.asOf(after).eras); index < len(c.eras); index++ {
		if c.eras[index].fork != c.eras[index-1].fork {
			return c.upTo(index)
		}
	}
	return c
}

// blockCache is the chain that a graph-node has indexed, and the blocks that it can look up.
type blockCache struct {
	timeline
	ingested timeline
	sparse   bool
}

func (b blockCache) lacks(number uint64) bool { return b.sparse && number%2 == 1 }

// Find implements store.Chain.
func (b blockCache) Find(hash graph.Hash) (uint64, bool) {
	number, ok := b.ingested.Find(hash)
	return number, ok && !b.lacks(number)
}

// keyOf reads the indexer's state for one query.
func (i *Indexer) keyOf(d *deployment, q *query, c condition) answerKey {
	quirks, now := i.spec.Quirks, time.Now()
	began := now
	if quirks.EarlyHead {
		began = now.Add(-c.latency)
	}
	p := i.progressAt(began, d, c)
	key := answerKey{
		deployment: d, request: q.hash, earliest: p.earliest, firstError: p.firstError,
		head: p.position(), replica: p.position(), announced: p.position(), ingested: len(p.chain.eras),
		minor: i.minor, maxFirst: i.spec.MaxFirst, noTimestamps: i.spec.NoTimestamps, quirks: quirks,
		columnFirst: q.columnFirst, tampered: c.tampers(), dropsRow: c.has(FaultDropsRow), cache: c.queryCache,
	}
	if quirks.EarlyHead {
		key.announced = i.progressAt(now, d, c).position()
	}
	if quirks.ReplicaLag > 0 {
		key.replica = i.progressAt(began.Add(-quirks.ReplicaLag), d, c).position()
	}
	if quirks.RevertDelay > 0 {
		key.ingested = len(d.chain.load().eras)
	}
	if quirks.Logs {
		key.logger = i.spec.Name
	}
	return key
}

func (i *Indexer) newQueryCache() *memo.Cache[string, []byte] {
	if !i.spec.Quirks.QueryCache {
		return nil
	}
	return memo.New[string, []byte](queryCacheBytes)
}

func (i *Indexer) drawColumnFirst() bool {
	if !i.spec.Quirks.ShuffledLocations {
		return false
	}
	i.drawing.Lock()
	defer i.drawing.Unlock()
	return i.random.IntN(2) == 0
}
