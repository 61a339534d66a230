package rollups

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"sync"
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
	metrics *Metrics
	badLog  *rate.Limiter
	skipped int // malformed records
	onQuery func(record cluster.Record, query *wire.Query)
}

func newRemainder(input *cluster.Reader, covered coverage, options Options, onQuery func(cluster.Record, *wire.Query)) *remainder {
	return &remainder{Reader: input, covered: covered, dedup: newDedup(), logger: options.Logger, metrics: options.Metrics, badLog: rate.NewLimiter(1, 10), onQuery: onQuery}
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

// startOver moves to the start of a topic that has replaced the input. If that may
// be a copy, it returns ErrTopicReplaced: only the rollups can say what is new in it.
func (r *remainder) startOver(ctx context.Context) error {
	r.dedup.rebase(r.Next) // a batch whose acknowledgement was lost comes again
	copied, err := r.Reset(ctx)
	if err != nil {
		return err
	}
	if copied {
		return fmt.Errorf("%s: %w", r.Topic, cluster.ErrTopicReplaced)
	}
	r.logger.Warn("the queries topic was deleted and created again; any query in it that had not been read is lost", "topic", r.Topic)
	r.covered = coverage{}
	starts, err := r.At(ctx, time.Time{})
	r.Seek(starts)
	return err
}

func (r *remainder) take(record cluster.Record) {
	held := r.covered.holds(record)
	query, err := wire.DecodeQuery(record.Value)
	if err != nil {
		if held {
			return
		}
		r.metrics.malformed.Inc()
		if r.skipped++; r.badLog.Allow() {
			r.logger.Warn("skipped a malformed query record", "topic", r.Topic,
				"partition", record.Partition, "offset", record.Offset, "error", err, "skipped", r.skipped)
		}
		return
	}
	switch repeat := r.dedup.repeats(query.RecordId, record, r.window()); {
	case held:
	case repeat:
		r.metrics.repeats.Inc()
	default:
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

// rebase puts what is remembered just before the start of a new topic.
func (d *dedup) rebase(ends cluster.Offsets) {
	for partition, recent := range d.recent {
		for i := range recent {
			recent[i].offset -= ends[partition]
		}
	}
}

// FollowFees is kafka.FollowFees. Of the topics it needs Queries and IndexerFees.
func FollowFees(ctx context.Context, options Options, since time.Time, onFee func(wire.Fee), progress cluster.Progress) error {
	options.Metrics = NewMetrics(nil)
	guard, err := guardTopics(ctx, options, nil, options.Queries, options.IndexerFees)
	if err != nil {
		return err
	}
	defer guard.stop()
	if current := progress.Current; current != nil {
		progress.Current = func() {
			if !guard.faulty.Load() {
				current()
			}
		}
	}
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
	covered, _, err := past.coverageOf(ctx, input, options.Logger)
	if err != nil {
		return err
	}
	starts, startErr := input.At(ctx, time.Time{})
	floor, floorErr := input.At(ctx, since)
	if err := errors.Join(startErr, floorErr); err != nil {
		return err
	}
	if starts.Exceed(covered.resume) {
		options.Logger.Warn("queries expired before they were rolled up, so their fees are missing", "topic", input.Topic, "rolled_up_before", covered.closedBefore.UTC())
	}
	rest := newRemainder(input, covered, options, func(record cluster.Record, query *wire.Query) {
		for i, attempt := range query.IndexerQueries {
			deliver(wire.Fee{Signer: query.Signer, Indexer: graph.IndexerID(attempt.Indexer), Value: query.Fees[i], Time: record.Time})
		}
	})
	if err := rest.replay(ctx, floor); err != nil {
		return err
	}
	input.OnExpired = func(partition int32, offsets int64) error { // the rollups may have them by now
		return fmt.Errorf("%s: up to %d queries of partition %d expired before they were read", input.Topic, offsets, partition)
	}
	if progress.CaughtUp != nil {
		progress.CaughtUp = sync.OnceFunc(progress.CaughtUp)
	}
	// Going on keeps the old topic's fees, which a new call might find nowhere.
	for err == nil {
		if err = rest.Follow(ctx, rest.take, progress); errors.Is(err, cluster.ErrTopicReplaced) {
			err = rest.startOver(ctx)
		}
	}
	return err
}
