package rollups

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/wire"
)

const coverageVersion = 1

var errCoverageVersion = fmt.Errorf("the rollups were written by a newer build: this one reads coverage version %d", coverageVersion)

// coverage says which query records the rollups hold. It travels in the indexer
// fee records, in the transaction that writes them, and is the rollups' only state.
type coverage struct {
	topic        cluster.Identity
	closedBefore time.Time // the start of an hour
	end          cluster.Offsets
	resume       cluster.Offsets // every record below is held
}

func (c coverage) holds(record cluster.Record) bool {
	return record.Offset < c.end[record.Partition] && record.Time.Before(c.closedBefore)
}

func (c coverage) encode() *gatewaypb.Coverage {
	message := &gatewaypb.Coverage{Version: coverageVersion, ClosedBefore: c.closedBefore.UnixMilli(), TopicId: c.topic.ID[:]}
	for _, partition := range slices.Sorted(maps.Keys(c.end)) {
		message.Partitions = append(message.Partitions,
			&gatewaypb.PartitionCoverage{Partition: partition, End: c.end[partition], Resume: c.resume[partition]})
	}
	for _, mark := range c.topic.Landmarks {
		message.Landmarks = append(message.Landmarks,
			&gatewaypb.Landmark{Partition: mark.Partition, Offset: mark.Offset, Timestamp: mark.Time.UnixMilli(), Digest: mark.Digest})
	}
	return message
}

func decodeCoverage(message *gatewaypb.Coverage) (*coverage, error) {
	if message.Version != coverageVersion {
		return nil, errCoverageVersion
	}
	c := &coverage{closedBefore: time.UnixMilli(message.ClosedBefore), end: cluster.Offsets{}, resume: cluster.Offsets{}}
	copy(c.topic.ID[:], message.TopicId)
	for _, mark := range message.Landmarks {
		c.topic.Landmarks = append(c.topic.Landmarks,
			cluster.Landmark{Partition: mark.Partition, Offset: mark.Offset, Time: time.UnixMilli(mark.Timestamp), Digest: mark.Digest})
	}
	for _, p := range message.Partitions {
		c.end[p.Partition], c.resume[p.Partition] = p.End, p.Resume
	}
	return c, nil
}

// history is what the indexer fees topic says about the rollups so far.
type history struct {
	last       *coverage // nil if no record has one
	newestHour time.Time // zero if there is no record
	end        int64     // of the partition that is written
}

// readHistory reads the indexer fees topic up to the offsets that end returns.
func readHistory(ctx context.Context, options Options, end func(*cluster.Reader) (cluster.Offsets, error), onFee func(wire.Fee)) (h history, err error) {
	r, err := cluster.NewReader(options.Settings, options.IndexerFees, options.Logger)
	if err != nil {
		return h, err
	}
	defer r.Close()
	ends, err := end(r)
	if err != nil {
		return h, err
	}
	starts, err := r.At(ctx, time.Time{})
	if err != nil {
		return h, err
	}
	h.end = ends[0]
	var unreadable error
	r.Seek(starts)
	err = r.ReadTo(ctx, ends, func(record cluster.Record) {
		if record.Offset >= ends[record.Partition] {
			return // perhaps only a part of a later transaction
		}
		message, fees, err := wire.DecodeIndexerFees(record.Value)
		if err != nil {
			options.Logger.Warn("skipped a malformed rollup", "topic", r.Topic, "partition", record.Partition, "offset", record.Offset, "error", err)
			return
		}
		if message.Coverage != nil {
			if h.last, err = decodeCoverage(message.Coverage); err != nil {
				unreadable = err
			}
		}
		if hour := time.UnixMilli(message.Timestamp); isPlausibleHour(hour, record) {
			h.newestHour = clock.Later(h.newestHour, hour)
		}
		for _, fee := range fees {
			onFee(fee)
		}
	})
	return h, cmp.Or(err, unreadable)
}

// isPlausibleHour keeps a stray record from closing hours that have not begun.
func isPlausibleHour(hour time.Time, record cluster.Record) bool {
	return hour.UnixMilli() > 0 && hour.Equal(hourOf(hour)) && !hour.After(record.Time)
}

// coverageOf returns how much of the input the history holds. Where titorelli
// wrote last, or the input may be a copy of the topic that was read, only hours tell:
// all input so far, up to the newest hour written, is taken as held, and inferred is true.
func (h history) coverageOf(ctx context.Context, input *cluster.Reader, logger *slog.Logger) (c coverage, inferred bool, err error) {
	if h.last != nil && h.newestHour.Before(h.last.closedBefore) {
		switch err := h.last.match(ctx, input); {
		case err == nil:
			return *h.last, false, nil
		case !errors.Is(err, cluster.ErrTopicReplaced):
			return c, false, err
		}
		copied, err := input.Reset(ctx)
		if err != nil || !copied {
			return coverage{closedBefore: h.last.closedBefore}, false, err
		}
		logger.Warn("the queries topic was replaced, perhaps by a copy, so its records of hours already written are left out",
			"topic", input.Topic, "newest_hour", h.newestHour.UTC())
	}
	ends, err := input.Ends(ctx)
	if err != nil {
		return c, false, err
	}
	c = coverage{closedBefore: time.UnixMilli(0)}
	if h.newestHour.IsZero() {
		return c, false, nil
	}
	c.closedBefore, c.end = h.newestHour.Add(time.Hour), ends
	resume, err := input.At(ctx, c.closedBefore)
	c.resume = resume.Capped(ends)
	return c, true, err
}

// match returns ErrTopicReplaced, or has the input return it later, unless the
// input is the topic that the offsets belong to.
func (c *coverage) match(ctx context.Context, input *cluster.Reader) error {
	input.Expect(c.topic)
	ends, err := input.Ends(ctx)
	if err != nil || !input.Exists() {
		return err
	}
	// An older build's coverage has no landmarks.
	if len(c.topic.Landmarks) == 0 && (c.topic.ID != input.Layout.ID || c.topic.ID == [16]byte{} && c.end.Exceed(ends)) {
		return cluster.ErrTopicReplaced
	}
	for partition, end := range ends { // which are lower only if the broker lost records
		c.end[partition], c.resume[partition] = min(c.end[partition], end), min(c.resume[partition], end)
	}
	return nil
}

func hourOf(t time.Time) time.Time { return t.Truncate(time.Hour) }
