package rollups

import (
	"context"
	"hash/maphash"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/graph"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/wire"
)

// remainder reads the queries that a coverage does not hold, each once. The
// rollups and FollowFees share it, and so agree on what counts.
type remainder struct {
	*cluster.Reader
	covered coverage
	dedup   *dedup
	logger  *slog.Logger
	badLog  *rate.Limiter
	skipped int // malformed records
	onQuery func(record cluster.Record, query *wire.Query)
}

func newRemainder(input *cluster.Reader, covered coverage, logger *slog.Logger, onQuery func(cluster.Record, *wire.Query)) *remainder {
	return &remainder{Reader: input, covered: covered, dedup: newDedup(), logger: logger, badLog: rate.NewLimiter(1, 10), onQuery: onQuery}
}

func (r *remainder) window() int64 { return dedupWindow(len(r.Layout.Leaders)) }

// replay reads from one dedup window before the first query that is not held,
// and leaves the reader at the coverage's end. All partitions get there before
// any goes on, so a newer repeat is known for one whichever partition it is in.
func (r *remainder) replay(ctx context.Context, floor cluster.Offsets) error {
	from, ends := cluster.Offsets{}, cluster.Offsets{}
	for partition := range r.Layout.Leaders {
		from[partition] = max(r.covered.resume[partition]-r.window(), floor[partition])
		ends[partition] = max(r.covered.end[partition], floor[partition])
	}
	r.Seek(from)
	err := r.ReadTo(ctx, ends, func(record cluster.Record) {
		if record.Offset < ends[record.Partition] {
			r.take(record)
		}
	})
	r.Seek(ends)
	return err
}

func (r *remainder) take(record cluster.Record) {
	held := r.covered.holds(record)
	query, err := wire.DecodeQuery(record.Value)
	if err != nil {
		if held {
			return
		}
		if r.skipped++; r.badLog.Allow() {
			r.logger.Warn("skipped a malformed query record", "topic", r.Topic,
				"partition", record.Partition, "offset", record.Offset, "error", err, "skipped", r.skipped)
		}
		return
	}
	if !r.dedup.repeats(query.RecordId, record, r.window()) && !held {
		r.onQuery(record, query)
	}
}

const (
	dedupRecords         = 1 << 20 // shared equally by the partitions
	minDedupPerPartition = 1 << 14
)

// fingerprint stands for a record id. At 128 bits, two never collide in practice.
type fingerprint [2]uint64

type sighting struct {
	id     fingerprint
	offset int64
}

// dedup remembers the record ids in the last window offsets of each partition.
// The window is in offsets so that a replay decides as the first reading did.
// It is about 20 minutes at 800 queries a second, and idle time does not count.
// While a backlog is read, partitions drift apart and a repeat in another may pass.
type dedup struct {
	seeds  [2]maphash.Seed
	seen   map[fingerprint]int32 // sightings of each id
	recent map[int32][]sighting  // by partition, oldest first
}

func dedupWindow(partitions int) int64 {
	return int64(max(dedupRecords/max(partitions, 1), minDedupPerPartition))
}

func newDedup() *dedup {
	return &dedup{
		seeds:  [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		seen:   map[fingerprint]int32{},
		recent: map[int32][]sighting{},
	}
}

// repeats notes a record and reports whether its id is remembered. The Rust
// gateway's records have no id, and are never repeats.
func (d *dedup) repeats(recordID string, record cluster.Record, window int64) bool {
	if recordID == "" {
		return false
	}
	recent := d.recent[record.Partition]
	for len(recent) > 0 && recent[0].offset < record.Offset-window {
		if d.seen[recent[0].id]--; d.seen[recent[0].id] == 0 {
			delete(d.seen, recent[0].id)
		}
		recent = recent[1:]
	}
	id := fingerprint{maphash.String(d.seeds[0], recordID), maphash.String(d.seeds[1], recordID)}
	d.recent[record.Partition] = append(recent, sighting{id, record.Offset})
	d.seen[id]++
	return d.seen[id] > 1
}

// FollowFees is kafka.FollowFees. Of the topics it needs Queries and IndexerFees.
func FollowFees(ctx context.Context, options Options, since time.Time, onFee func(wire.Fee), progress cluster.Progress) error {
	since = hourOf(since)
	deliver := func(fee wire.Fee) {
		if !fee.Time.Before(since) {
			onFee(fee)
		}
	}
	end := func(r *cluster.Reader) (cluster.Offsets, error) { return r.Ends(ctx) }
	past, err := readHistory(ctx, options, end, deliver)
	if err != nil {
		return err
	}
	input, err := cluster.NewReader(options.Settings, options.Queries, options.Logger)
	if err != nil {
		return err
	}
	defer input.Close()
	covered, _, err := past.coverageOf(ctx, input)
	if err != nil {
		return err
	}
	floor, err := input.At(ctx, since)
	if err != nil {
		return err
	}
	rest := newRemainder(input, covered, options.Logger, func(record cluster.Record, query *wire.Query) {
		for i, attempt := range query.IndexerQueries {
			deliver(wire.Fee{Signer: query.Signer, Indexer: graph.IndexerID(attempt.Indexer), Value: query.Fees[i], Time: record.Time})
		}
	})
	if err := rest.replay(ctx, floor); err != nil {
		return err
	}
	return rest.Follow(ctx, rest.take, progress)
}
