package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"graphgateway/internal/pb/gatewaypb"
)

const coverageVersion = 1

var errCoverageVersion = fmt.Errorf("the rollups were written by a newer build: this one reads coverage version %d", coverageVersion)

// coverage says which query records the rollups hold. It travels in the indexer
// fee records, in the transaction that writes them, and is the rollups' only state.
type coverage struct {
	topicID      [16]byte
	closedBefore time.Time // the start of an hour
	end          offsets
	resume       offsets // every record below is held
}

func (c coverage) holds(record Record) bool {
	return record.Offset < c.end[record.Partition] && record.Time.Before(c.closedBefore)
}

func (c coverage) encode() *gatewaypb.Coverage {
	message := &gatewaypb.Coverage{Version: coverageVersion, ClosedBefore: c.closedBefore.UnixMilli(), TopicId: c.topicID[:]}
	for _, partition := range slices.Sorted(maps.Keys(c.end)) {
		message.Partitions = append(message.Partitions,
			&gatewaypb.PartitionCoverage{Partition: partition, End: c.end[partition], Resume: c.resume[partition]})
	}
	return message
}

func decodeCoverage(message *gatewaypb.Coverage) (*coverage, error) {
	if message.Version != coverageVersion {
		return nil, errCoverageVersion
	}
	c := &coverage{closedBefore: time.UnixMilli(message.ClosedBefore), end: offsets{}, resume: offsets{}}
	copy(c.topicID[:], message.TopicId)
	for _, p := range message.Partitions {
		c.end[p.Partition], c.resume[p.Partition] = p.End, p.Resume
	}
	return c, nil
}

// history is what the indexer fees topic says about the rollups so far.
type history struct {
	last       *coverage // nil if no record has one
	newestHour time.Time // zero if there is no record
}

// readHistory reads the indexer fees topic up to ends.
func readHistory(ctx context.Context, r *reader, ends offsets, logger *slog.Logger, onFee func(Fee)) (history, error) {
	var h history
	var unreadable error
	starts, err := r.at(ctx, time.Time{})
	if err != nil {
		return h, err
	}
	r.seek(starts)
	err = r.readTo(ctx, ends, func(record Record) {
		if record.Offset >= ends[record.Partition] {
			return // perhaps only a part of a later transaction
		}
		message, fees, err := decodeIndexerFees(record.Value)
		if err != nil {
			logger.Warn("skipped a malformed rollup", "topic", r.topic, "partition", record.Partition, "offset", record.Offset, "error", err)
			return
		}
		if message.Coverage != nil {
			if h.last, err = decodeCoverage(message.Coverage); err != nil {
				unreadable = err
			}
		}
		if hour := time.UnixMilli(message.Timestamp); isPlausibleHour(hour, record) {
			h.newestHour = later(h.newestHour, hour)
		}
		for _, fee := range fees {
			onFee(fee)
		}
	})
	if err == nil {
		err = unreadable
	}
	return h, err
}

// isPlausibleHour keeps a stray record from closing hours that have not begun.
func isPlausibleHour(hour time.Time, record Record) bool {
	return hour.UnixMilli() > 0 && hour.Equal(hourOf(hour)) && !hour.After(record.Time)
}

// coverageOf returns how much of the input the history holds. Where titorelli
// wrote last, or the offsets are another topic's, only hours tell: all input so
// far, up to the newest hour written, is taken as held, and inferred is true.
func (h history) coverageOf(ctx context.Context, input *reader) (c coverage, inferred bool, err error) {
	ends, err := input.ends(ctx)
	if err != nil {
		return c, false, err
	}
	if h.last != nil && h.last.topicID == input.layout.id && h.newestHour.Before(h.last.closedBefore) {
		return *h.last, false, nil
	}
	c = coverage{topicID: input.layout.id, closedBefore: time.UnixMilli(0)}
	if h.newestHour.IsZero() {
		return c, false, nil
	}
	c.closedBefore, c.end = h.newestHour.Add(time.Hour), ends
	resume, err := input.at(ctx, c.closedBefore)
	c.resume = resume.capped(ends)
	return c, true, err
}

func hourOf(t time.Time) time.Time { return t.Truncate(time.Hour) }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
