package rollups

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/proto"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/conn"
	"graphgateway/kafka/internal/topics"
	"graphgateway/kafka/internal/wire"
)

const (
	// writeGrace lets a write finish when its term is stopped, so that a clean
	// stop leaves no open transaction and no missing trailer.
	writeGrace = 5 * time.Second
)

// rollupWriter writes the hourly topics for one term.
type rollupWriter struct {
	options       Options
	transactional *kgo.Client
	plain         *kgo.Client
	newestHour    time.Time
	feesEnd       int64           // the indexer fees topic reaches this offset at least
	writeCtx      context.Context // ends writeGrace after the term
	close         func()
}

// newRollupWriter fences every earlier writer and aborts its open transaction.
func newRollupWriter(ctx context.Context, options Options) (*rollupWriter, error) {
	writeCtx, abort := context.WithCancel(context.WithoutCancel(ctx))
	unhook := context.AfterFunc(ctx, func() { clock.Sleep(writeCtx, writeGrace); abort() })
	context.AfterFunc(writeCtx, func() { unhook() })
	producing := []kgo.Opt{
		kgo.WithContext(writeCtx), // or a record in flight would outlast it
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchCompression(kgo.GzipCompression()),
		kgo.ProducerLinger(0),
		kgo.RecordDeliveryTimeout(cluster.RequestTimeout),
	}
	plain, err := options.Settings.NewClient(producing...)
	if err != nil {
		abort()
		return nil, err
	}
	transactional, err := options.Settings.NewClient(append(producing, kgo.TransactionalID(options.ID))...)
	if err != nil {
		abort()
		plain.Close()
		return nil, err
	}
	w := &rollupWriter{options: options, transactional: transactional, plain: plain, writeCtx: writeCtx}
	w.close = sync.OnceFunc(func() {
		abort()
		transactional.Close()
		plain.Close()
	})
	context.AfterFunc(writeCtx, w.close) // nothing else ends the wait for a record that may have been stored
	if _, _, err := transactional.ProducerID(ctx); err != nil {
		w.close()
		return nil, fmt.Errorf("starting transactions: %w", err)
	}
	return w, nil
}

// recover reads what earlier terms wrote, and adds the trailers that the last
// one may have died without writing.
func (w *rollupWriter) recover(ctx context.Context) (history, error) {
	// The very end, not the stable one: a transaction's markers may still be on their way.
	end := func(r *cluster.Reader) (cluster.Offsets, error) {
		ends, err := r.Written(ctx)
		if err == nil && !r.Exists() {
			err = fmt.Errorf("%s does not exist", r.Topic)
		}
		return ends, err
	}
	past, err := readHistory(ctx, w.options, end, func(wire.Fee) {})
	if err != nil {
		return past, err
	}
	w.newestHour, w.feesEnd = past.newestHour, past.end
	if past.last != nil && past.newestHour.Before(past.last.closedBefore) {
		err = w.writeTrailers(ctx)
	}
	return past, err
}

// newestClientHour returns the newest hour among the last client fee records, or zero.
func (w *rollupWriter) newestClientHour(ctx context.Context) (newest time.Time, err error) {
	const last = 8 // records; they are large
	r, err := cluster.NewReader(w.options.Settings, w.options.ClientFees, w.options.Logger)
	if err != nil {
		return newest, err
	}
	defer r.Close()
	from, startErr := r.At(ctx, time.Time{})
	ends, endErr := r.Ends(ctx)
	if err := errors.Join(startErr, endErr); err != nil {
		return newest, err
	}
	for partition := range from {
		from[partition] = max(from[partition], ends[partition]-last)
	}
	r.Seek(from)
	err = r.ReadTo(ctx, ends, func(record cluster.Record) {
		var message gatewaypb.ClientFeesHourly
		if proto.Unmarshal(record.Value, &message) == nil && isPlausibleHour(time.UnixMilli(message.Timestamp), record) {
			newest = clock.Later(newest, time.UnixMilli(message.Timestamp))
		}
	})
	return newest, err
}

// write commits the hours, oldest first, together with the coverage that includes them.
func (w *rollupWriter) write(hours map[int64]*hourTotals, covered coverage) error {
	ctx := w.writeCtx
	var records []*kgo.Record
	for _, hour := range slices.Sorted(maps.Keys(hours)) {
		encoded, err := w.encodeHour(hour, hours[hour], covered.encode())
		if err != nil {
			return err
		}
		records = append(records, encoded...)
		w.newestHour = clock.Later(w.newestHour, time.UnixMilli(hour))
	}
	err := w.transactional.BeginTransaction()
	if err == nil {
		err = w.transactional.ProduceSync(ctx, records...).FirstErr()
	}
	if err == nil {
		err = w.checkOffsets(records)
	}
	if err == nil {
		err = w.transactional.EndTransaction(ctx, kgo.TryCommit)
	}
	if err != nil {
		return fmt.Errorf("writing rollups: %w", err)
	}
	return w.writeTrailers(ctx)
}

// checkOffsets keeps a coverage out of a new indexer fees topic, which lacks the
// hours that it claims. Without topic ids, only the offsets give that away.
func (w *rollupWriter) checkOffsets(written []*kgo.Record) error {
	for _, record := range written {
		if record.Topic != w.options.IndexerFees || record.Offset < 0 { // a broker may not repeat the offset of a retry
			continue
		}
		if record.Offset < w.feesEnd {
			return fmt.Errorf("%s has lost its records", record.Topic)
		}
		w.feesEnd = record.Offset + 1
	}
	return nil
}

func (w *rollupWriter) encodeHour(hour int64, totals *hourTotals, covered *gatewaypb.Coverage) (records []*kgo.Record, err error) {
	add := func(topic string, message proto.Message) {
		value, marshalErr := proto.Marshal(message)
		err = errors.Join(err, marshalErr)
		records = append(records, &kgo.Record{Topic: topic, Key: hourKey(hour), Value: value})
	}
	for _, rows := range splitRows(totals.clientRows()) {
		add(w.options.ClientFees, &gatewaypb.ClientFeesHourly{Timestamp: hour, Aggregations: rows})
	}
	for _, rows := range splitRows(totals.feeRows()) {
		add(w.options.IndexerFees, &gatewaypb.IndexerFeesHourly{Timestamp: hour, Aggregations: rows, Coverage: covered})
	}
	for _, rows := range splitRows(totals.qosRows()) {
		add(w.options.IndexerQoS, &gatewaypb.IndexerQosHourly{Timestamp: hour, Aggregations: rows})
	}
	return records, err
}

func hourKey(hour int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(hour)) }

// splitRows returns one part, even for no rows, or as many as the broker's limit demands.
func splitRows[Row proto.Message](rows []Row) (parts [][]Row) {
	const framing = 4
	start, size := 0, 0
	for i, row := range rows {
		rowSize := proto.Size(row) + framing
		if size += rowSize; size > topics.MaxRollupBytes {
			parts = append(parts, rows[start:i])
			start, size = i, rowSize
		}
	}
	return append(parts, rows[start:])
}

// writeTrailers ends every partition of the two fee topics with a record of no
// rows, outside any transaction. Titorelli and the Rust escrow manager start by
// waiting for the record at each partition's last offset, which would otherwise
// be a transaction marker that they never receive. A repeated trailer is harmless.
func (w *rollupWriter) writeTrailers(ctx context.Context) error {
	value, err := proto.Marshal(&gatewaypb.IndexerFeesHourly{Timestamp: w.newestHour.UnixMilli()})
	if err != nil {
		return err
	}
	var trailers []*kgo.Record
	for _, topic := range []string{w.options.IndexerFees, w.options.ClientFees} {
		layout, err := w.awaitMarkers(ctx, topic)
		if err != nil {
			return fmt.Errorf("%s: %w", topic, err)
		}
		for partition := range layout.Leaders {
			// Not the hour's key, under which it could replace the hour in a keyed store.
			trailers = append(trailers, &kgo.Record{Topic: topic, Partition: partition, Key: hourKey(0), Value: value})
		}
	}
	return w.plain.ProduceSync(ctx, trailers...).FirstErr()
}

// awaitMarkers waits until the topic has no undecided transaction: a broker
// confirms a commit before it writes the markers.
func (w *rollupWriter) awaitMarkers(ctx context.Context, topic string) (cluster.Layout, error) {
	ctx, cancel := context.WithTimeout(ctx, cluster.RequestTimeout)
	defer cancel()
	admin := kadm.NewClient(w.plain)
	for tries := 0; ; tries++ {
		written, writtenErr := cluster.ToOffsets(admin.ListEndOffsets(ctx, topic))
		decided, decidedErr := cluster.ToOffsets(admin.ListCommittedOffsets(ctx, topic))
		if err := errors.Join(writtenErr, decidedErr); err != nil {
			return cluster.Layout{}, err
		}
		if decided[0] >= written[0] {
			return cluster.DescribeTopic(ctx, w.plain, topic, false)
		}
		clock.Sleep(ctx, conn.Backoff(tries))
	}
}
