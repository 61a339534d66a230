package kafka

import (
	"context"
	"log/slog"

	"golang.org/x/time/rate"

	"graphgateway/graph"
)

// remainder reads the queries that a coverage does not hold, each once. The
// rollups and FollowFees share it, and so agree on what counts.
type remainder struct {
	*reader
	covered coverage
	dedup   *dedup
	logger  *slog.Logger
	badLog  *rate.Limiter
	skipped int // malformed records
	onQuery func(record Record, query *Query, signer graph.Address)
}

func newRemainder(input *reader, covered coverage, logger *slog.Logger, onQuery func(Record, *Query, graph.Address)) *remainder {
	return &remainder{
		reader:  input,
		covered: covered,
		dedup:   newDedup(),
		logger:  logger,
		badLog:  rate.NewLimiter(1, 10),
		onQuery: onQuery,
	}
}

func (r *remainder) window() int64 { return dedupWindow(len(r.layout.leaders)) }

// replay reads from one dedup window before the first query that is not held,
// and leaves the reader at the coverage's end. All partitions get there before
// any goes on, so a newer repeat is known for one whichever partition it is in.
func (r *remainder) replay(ctx context.Context, floor offsets) error {
	from, ends := offsets{}, offsets{}
	for partition := range r.layout.leaders {
		from[partition] = max(r.covered.resume[partition]-r.window(), floor[partition])
		ends[partition] = max(r.covered.end[partition], floor[partition])
	}
	r.seek(from)
	err := r.readTo(ctx, ends, func(record Record) {
		if record.Offset < ends[record.Partition] {
			r.take(record)
		}
	})
	r.seek(ends)
	return err
}

func (r *remainder) take(record Record) {
	held := r.covered.holds(record)
	query, signer, err := DecodeQuery(record)
	if err != nil {
		if !held {
			r.skip(record, err)
		}
		return
	}
	if !r.dedup.repeats(query.RecordID, record, r.window()) && !held {
		r.onQuery(record, query, signer)
	}
}

func (r *remainder) skip(record Record, cause error) {
	r.skipped++
	if r.badLog.Allow() {
		r.logger.Warn("skipped a malformed query record", "topic", r.topic,
			"partition", record.Partition, "offset", record.Offset, "error", cause, "skipped", r.skipped)
	}
}
