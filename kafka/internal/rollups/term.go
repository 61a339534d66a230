package rollups

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"graphgateway/internal/lib/clock"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/wire"
)

// term is one unbroken run of the rollups. It fences every earlier writer before
// it reads what they wrote, so it commits only if it knew the last word.
type term struct {
	options Options
	output  *rollupWriter
	input   *remainder
	wrote   func()

	open         map[int64]*hourTotals // by the hour's start in Unix milliseconds
	closedBefore time.Time
	progress     map[int32]time.Time // of each partition's last query
}

// runTerm returns only with an error. It calls wrote after each commit.
func runTerm(ctx context.Context, options Options, wrote func()) error {
	if err := createRollupTopics(ctx, options); err != nil {
		return err
	}
	output, err := newRollupWriter(ctx, options)
	if err != nil {
		return err
	}
	defer output.close()
	past, err := output.recover(ctx)
	if err != nil {
		return err
	}
	options.Metrics.wrote(past.newestHour)
	input, err := cluster.NewReader(options.Settings, options.Queries, options.Logger)
	if err != nil {
		return err
	}
	defer input.Close()
	input.OnFailure = options.Metrics.errors.Inc
	t := &term{options: options, output: output, wrote: wrote, open: map[int64]*hourTotals{}, progress: map[int32]time.Time{}}
	if err := t.resume(ctx, past, input); err != nil {
		return err
	}
	for err == nil {
		if err = t.cycle(ctx); errors.Is(err, cluster.ErrTopicReplaced) {
			err = t.startOver(ctx)
		}
	}
	return err
}

// startOver writes the open hours of an input that was replaced, since they can
// no longer be rebuilt. The rest of those hours' queries then count as late.
func (t *term) startOver(ctx context.Context) error {
	t.options.Metrics.replaced.Inc()
	old, ends := t.input.Identity(), maps.Clone(t.input.Next)
	if err := t.input.startOver(ctx); err != nil {
		return err
	}
	limit := hourOf(time.Now()).Add(time.Hour)
	for hour := range t.open {
		if next := time.UnixMilli(hour).Add(time.Hour); !next.After(limit) {
			t.closedBefore = clock.Later(t.closedBefore, next)
		}
	}
	due := t.takeDue()
	for _, totals := range t.open { // dated ahead of our clock
		clear(totals.first)
	}
	clear(t.progress)
	if len(due) == 0 {
		return nil
	}
	// With the old topic's coverage, which is the one that holds them.
	return t.commit(ctx, due, coverage{topic: old, closedBefore: t.closedBefore, end: ends, resume: ends})
}

func (t *term) expired(partition int32, offsets int64) error {
	t.options.Metrics.expired.Add(float64(offsets))
	t.options.Logger.Warn("queries expired before they were rolled up", "partition", partition, "at_most", offsets)
	return nil
}

// resume rebuilds the open hours from the input.
func (t *term) resume(ctx context.Context, past history, input *cluster.Reader) error {
	starts, err := input.At(ctx, time.Time{})
	for err == nil && !input.Exists() {
		clock.Sleep(ctx, cluster.MissingTopicPoll)
		starts, err = input.At(ctx, time.Time{})
	}
	if err != nil {
		return err
	}
	covered, inferred, err := past.coverageOf(ctx, input, t.options.Logger)
	if err != nil {
		return err
	}
	for partition, resume := range covered.resume {
		if lost := starts[partition] - resume; lost > 0 {
			_ = t.expired(partition, lost)
		}
	}
	input.OnExpired = t.expired
	t.closedBefore = covered.closedBefore
	t.input = newRemainder(input, covered, t.options, t.add)
	if err := t.input.replay(ctx, starts); err != nil {
		return err
	}
	if inferred || past.last == nil {
		return t.takeOver(ctx, inferred)
	}
	return nil
}

// takeOver records where titorelli stopped, so that queries arriving from now
// on count even for hours that it wrote.
func (t *term) takeOver(ctx context.Context, inferred bool) error {
	// It writes the client fees first, and may have died before the other two.
	newest, err := t.output.newestClientHour(ctx)
	if err != nil || !inferred && newest.IsZero() {
		return err
	}
	if !inferred {
		if err := t.catchUp(ctx, func(cluster.Offsets) error { return nil }); err != nil {
			return err
		}
	}
	t.closedBefore = clock.Later(t.closedBefore, newest.Add(time.Hour))
	t.options.Logger.Info("continuing the rollups that are in the topics", "from", t.closedBefore.UTC())
	due := t.takeDue()
	for _, totals := range due {
		clear(totals.clients)
	}
	if last := t.closedBefore.Add(-time.Hour).UnixMilli(); due[last] == nil {
		due[last] = newHourTotals() // to carry the coverage
	}
	return t.write(ctx, due)
}

func (t *term) add(record cluster.Record, query *wire.Query) {
	hour := hourOf(record.Time)
	if hour.Before(t.closedBefore) && !t.options.OpenHour {
		t.options.Metrics.late.Inc()
	}
	totals := t.open[hour.UnixMilli()]
	if totals == nil {
		totals = newHourTotals()
		t.open[hour.UnixMilli()] = totals
	}
	totals.add(record, query)
	t.progress[record.Partition] = hour
}

// cycle reads all that has arrived, writes what the clock has closed, and reads
// on until the next cycle.
func (t *term) cycle(ctx context.Context) error {
	started := time.Now()
	closable := t.options.closable(started)
	err := t.catchUp(ctx, func(ends cluster.Offsets) error {
		// On a long way, write the hours that all partitions have passed, to bound memory.
		if passed := t.passed(ends, closable); passed.After(t.closedBefore) {
			return t.close(ctx, passed)
		}
		return nil
	})
	if err == nil {
		err = t.close(ctx, closable)
	}
	if err == nil {
		t.options.Metrics.currentAt(started)
	}
	for next := started.Add(t.options.Interval); err == nil && time.Now().Before(next); {
		_, err = t.input.Poll(ctx, time.Until(next), t.input.take)
	}
	return errors.Join(err, ctx.Err())
}

// catchUp reads to the input's present end, calling step on the way.
func (t *term) catchUp(ctx context.Context, step func(ends cluster.Offsets) error) error {
	ends, err := t.input.Ends(ctx)
	for err == nil && !t.input.Reached(ends) {
		if err = t.input.Advance(ctx, ends, t.input.take); err == nil {
			err = step(ends)
		}
	}
	return err
}

// passed returns the hour, limit at most, before which the partitions that are
// still being read hold only stragglers.
func (t *term) passed(ends cluster.Offsets, limit time.Time) time.Time {
	for partition, end := range ends {
		// One hour back, as queries around the turn of an hour are out of order.
		if hour := t.progress[partition].Add(-time.Hour); t.input.Next[partition] < end && hour.Before(limit) {
			limit = hour
		}
	}
	return limit
}

func (t *term) close(ctx context.Context, before time.Time) error {
	t.closedBefore = clock.Later(t.closedBefore, before)
	if due := t.takeDue(); len(due) > 0 {
		return t.write(ctx, due)
	}
	return nil
}

func (t *term) takeDue() map[int64]*hourTotals {
	due := map[int64]*hourTotals{}
	for hour, totals := range t.open {
		if hour < t.closedBefore.UnixMilli() {
			due[hour] = totals
			delete(t.open, hour)
		}
	}
	return due
}

func (t *term) write(ctx context.Context, due map[int64]*hourTotals) error {
	covered := coverage{topic: t.input.Identity(), closedBefore: t.closedBefore, end: t.input.Next, resume: maps.Clone(t.input.Next)}
	for _, totals := range t.open {
		for partition, offset := range totals.first {
			covered.resume[partition] = min(covered.resume[partition], offset)
		}
	}
	return t.commit(ctx, due, covered)
}

func (t *term) commit(ctx context.Context, due map[int64]*hourTotals, covered coverage) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := t.output.write(due, covered); err != nil {
		return err
	}
	t.wrote()
	t.options.Metrics.wrote(t.output.newestHour)
	newest := time.UnixMilli(slices.Max(slices.Collect(maps.Keys(due))))
	level := slog.LevelInfo
	if t.options.OpenHour {
		level = slog.LevelDebug // that happens all the time
	}
	t.options.Logger.Log(ctx, level, "wrote rollups", "hours", len(due), "newest", newest.UTC())
	return nil
}
