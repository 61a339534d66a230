package kafka

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"golang.org/x/time/rate"

	"graphgateway/internal/lib/spool"
)

const (
	maxBatchBytes   = 768 << 10 // under a broker's default limit
	maxBatchRecords = 1 << 14
	// ampleBatchBytes ends the linger time early. A batch is in memory several times
	// over, so it is larger only when the broker cannot keep up.
	ampleBatchBytes = 96 << 10

	lossRejected spool.Loss = "rejected" // the broker will never take it
)

// lane moves one topic's records from their spool to the broker, one batch at a time.
type lane struct {
	topic     string
	linger    time.Duration
	logger    *slog.Logger
	queue     *spool.Queue
	delivered prometheus.Counter
	errors    prometheus.Counter
	dropped   map[spool.Loss]prometheus.Counter
	dropLog   *rate.Limiter

	// Owned by run.
	producer producer
	outage   outage
	limit    int // records a batch; lowered to find a record that the broker refuses
}

func newLane(topic string, options ExporterOptions, metrics *exportMetrics) *lane {
	logger := options.Logger.With("topic", topic)
	l := &lane{
		topic:     topic,
		linger:    options.Settings.linger,
		logger:    logger,
		delivered: metrics.delivered.WithLabelValues(topic),
		errors:    metrics.errors.WithLabelValues(topic),
		dropped:   map[spool.Loss]prometheus.Counter{},
		dropLog:   rate.NewLimiter(rate.Every(10*time.Second), 1),
		outage:    outage{logger: logger, activity: "Kafka export"},
		limit:     maxBatchRecords,
	}
	for _, reason := range []spool.Loss{spool.LossFull, spool.LossTooLarge, spool.LossDamaged, spool.LossShutdown, lossRejected} {
		l.dropped[reason] = metrics.dropped.WithLabelValues(topic, string(reason))
	}
	return l
}

func (l *lane) lost(reason spool.Loss, records int) {
	l.dropped[reason].Add(float64(records))
	if l.dropLog.Allow() {
		l.logger.Error("Kafka records are being dropped; gw_kafka_dropped_total counts them", "reason", reason)
	}
}

func (l *lane) backlog() (bytes int64, age time.Duration) {
	bytes, oldest := l.queue.Backlog()
	if !oldest.IsZero() {
		age = max(time.Since(oldest), 0)
	}
	return bytes, age
}

// run delivers until ctx ends, or draining is closed and the spool is empty.
func (l *lane) run(ctx context.Context, draining <-chan struct{}) {
	for ctx.Err() == nil {
		last := isClosed(draining)
		batch, err := l.queue.Next(l.limit, maxBatchBytes)
		switch {
		case err != nil:
			l.outage.failed(ctx, err)
		case len(batch.Records) > 0:
			l.deliver(ctx, batch)
			if waiting, _ := l.queue.Backlog(); waiting > 0 && waiting < ampleBatchBytes && l.limit == maxBatchRecords {
				l.gather(draining)
			}
		case last:
			return
		default:
			select {
			case <-l.queue.Stored():
				l.gather(draining)
			case <-draining:
			}
		}
	}
}

// gather lets a batch fill, for the linger time at most.
func (l *lane) gather(draining <-chan struct{}) {
	lingered := time.After(l.linger)
	for {
		select {
		case <-l.queue.Stored():
			if waiting, _ := l.queue.Backlog(); waiting >= ampleBatchBytes {
				return
			}
		case <-lingered:
			return
		case <-draining:
			return
		}
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// deliver sends a batch until the broker takes or refuses it, or ctx ends.
func (l *lane) deliver(ctx context.Context, batch spool.Batch) {
	place, placed := parsePlacement(batch.Note)
	restamped := false
	for {
		var err error
		if !placed {
			if place, err = l.producer.place(ctx); err == nil {
				l.queue.Claim(batch, place.encode())
				placed = true
			}
		}
		if err == nil {
			err = l.producer.send(ctx, place, batch.Records)
		}
		switch {
		case err == nil:
			l.queue.Ack(batch)
			l.delivered.Add(float64(len(batch.Records)))
			l.limit = min(2*l.limit, maxBatchRecords)
			l.outage.ended()
			return
		case errors.Is(err, kerr.InvalidTimestamp) && !restamped:
			l.logger.Warn("the broker refuses these records' times, so they get the present one", "records", len(batch.Records))
			for i := range batch.Records {
				batch.Records[i].Time = time.Now()
			}
			restamped = true
			continue
		case isRefusal(err):
			l.narrow(batch, err)
			return
		case errors.Is(err, errPlacementVoid):
			placed = false
		}
		if !l.outage.failed(ctx, err) {
			return
		}
		l.errors.Inc()
	}
}

// narrow halves a refused batch, and drops a record that is refused alone.
func (l *lane) narrow(batch spool.Batch, cause error) {
	if len(batch.Records) > 1 {
		l.queue.Unclaim()
		l.limit = len(batch.Records) / 2
		return
	}
	record := batch.Records[0]
	l.logger.Error("dropped a record that the broker will never take", "time", record.Time, "bytes", len(record.Value), "error", cause)
	l.dropped[lossRejected].Inc()
	l.queue.Ack(batch)
}

// isRefusal reports whether the records themselves are at fault.
func isRefusal(err error) bool {
	return errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge) ||
		errors.Is(err, kerr.InvalidRecord) || errors.Is(err, kerr.InvalidTimestamp)
}
