package rollups

import (
	"cmp"
	"context"
	"fmt"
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
	topicID      [16]byte
	closedBefore time.Time // the start of an hour
	end          cluster.Offsets
	resume       cluster.Offsets // every record below is held
}

func (c coverage) holds(record cluster.Record) bool {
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
	c := &coverage{closedBefore: time.UnixMilli(message.ClosedBefore), end: cluster.Offsets{}, resume: cluster.Offsets{}}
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
// wrote last, or the offsets are another topic's, only hours tell: all input so
// far, up to the newest hour written, is taken as held, and inferred is true.
func (h history) coverageOf(ctx context.Context, input *cluster.Reader) (c coverage, inferred bool, err error) {
	ends, err := input.Ends(ctx)
	if err != nil {
		return c, false, err
	}
	if h.last != nil && h.last.topicID == input.Layout.ID && h.newestHour.Before(h.last.closedBefore) {
		return *h.last, false, nil
	}
	c = coverage{topicID: input.Layout.ID, closedBefore: time.UnixMilli(0)}
	if h.newestHour.IsZero() {
		return c, false, nil
	}
	c.closedBefore, c.end = h.newestHour.Add(time.Hour), ends
	resume, err := input.At(ctx, c.closedBefore)
	c.resume = resume.Capped(ends)
	return c, true, err
}

func hourOf(t time.Time) time.Time { return t.Truncate(time.Hour) }
