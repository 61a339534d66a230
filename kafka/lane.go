package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kerr"
	"golang.org/x/time/rate"

	"graphgateway/internal/lib/spool"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/producer"
	"graphgateway/kafka/internal/topics"
)

const (
	maxBatchBytes = 768 << 10 // under a broker's default limit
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
	producer *producer.Producer
	outage   cluster.Outage
	limit    int // records a batch; lowered to find a record that the broker refuses
}

func newLane(topic string, options ExporterOptions, metrics exportMetrics) *lane {
	logger := options.Logger.With("topic", topic)
	l := &lane{
		topic:     topic,
		linger:    options.Settings.conn.Linger,
		logger:    logger,
		delivered: metrics.delivered.WithLabelValues(topic),
		errors:    metrics.errors.WithLabelValues(topic),
		dropped:   map[spool.Loss]prometheus.Counter{},
		dropLog:   rate.NewLimiter(rate.Every(10*time.Second), 1),
		outage:    cluster.Outage{Logger: logger, Activity: "Kafka export"},
		limit:     producer.MaxRecords,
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

// run delivers until ctx ends, or draining has ended and the spool is empty.
func (l *lane) run(ctx, draining context.Context) {
	for ctx.Err() == nil {
		last := draining.Err() != nil
		batch, err := l.queue.Next(l.limit, maxBatchBytes)
		switch {
		case err != nil:
			l.outage.Failed(ctx, err)
		case len(batch.Records) > 0:
			l.deliver(ctx, batch)
			if waiting, _ := l.queue.Backlog(); waiting > 0 && waiting < ampleBatchBytes && l.limit == producer.MaxRecords {
				l.gather(draining)
			}
		case last:
			return
		default:
			select {
			case <-l.queue.Stored():
				l.gather(draining)
			case <-draining.Done():
			}
		}
	}
}

// gather lets a batch fill, for the linger time at most.
func (l *lane) gather(draining context.Context) {
	lingered := time.After(l.linger)
	for {
		select {
		case <-l.queue.Stored():
			if waiting, _ := l.queue.Backlog(); waiting >= ampleBatchBytes {
				return
			}
		case <-lingered:
			return
		case <-draining.Done():
			return
		}
	}
}

// deliver sends a batch until the broker takes or refuses it, or ctx ends.
func (l *lane) deliver(ctx context.Context, batch spool.Batch) {
	place, placed := producer.ParsePlacement(batch.Note)
	restamped, uncompacted := false, false
	for {
		var err error
		if !placed {
			if place, err = l.producer.Place(ctx); err == nil {
				l.queue.Claim(batch, place.Encode())
				placed = true
			}
		}
		if err == nil {
			err = l.producer.Send(ctx, place, batch.Records)
		}
		switch {
		case err == nil:
			l.queue.Ack(batch)
			l.delivered.Add(float64(len(batch.Records)))
			l.limit = min(2*l.limit, producer.MaxRecords)
			l.outage.Ended()
			return
		case errors.Is(err, kerr.InvalidTimestamp) && !restamped:
			l.logger.Warn("the broker refuses these records' times, so they get the present one", "records", len(batch.Records))
			for i := range batch.Records {
				batch.Records[i].Time = time.Now()
			}
			restamped = true
			continue
		case errors.Is(err, kerr.InvalidRecord) && len(batch.Records[0].Key) == 0 && !uncompacted:
			// The records are at fault only if they are refused again, by a topic that is known to take them.
			uncompacted = !topics.MayBeCompacted(ctx, l.producer.Client, l.topic)
			err = fmt.Errorf("a compacted topic takes no record without a key; make sure of cleanup.policy=delete: %w", err)
		case producer.IsRefusal(err):
			l.narrow(batch, err)
			return
		case errors.Is(err, producer.ErrPlacementVoid):
			placed = false
		}
		if !l.outage.Failed(ctx, err) {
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

// exportMetrics are all lanes' counters.
type exportMetrics struct{ delivered, dropped, errors *prometheus.CounterVec }

func newExportMetrics(factory promauto.Factory) exportMetrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return exportMetrics{
		delivered: counter("gw_kafka_delivered_total", "Records that a broker acknowledged.", "topic"),
		dropped:   counter("gw_kafka_dropped_total", "Records that will never be delivered.", "topic", "reason"),
		errors:    counter("gw_kafka_errors_total", "Failed tries to deliver a batch.", "topic"),
	}
}

func (l *lane) watchBacklog(factory promauto.Factory) {
	gauge := func(name, help string, value func() float64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: prometheus.Labels{"topic": l.topic}}, value)
	}
	gauge("gw_kafka_backlog_bytes", "Size of the undelivered records.", func() float64 { bytes, _ := l.backlog(); return float64(bytes) })
	gauge("gw_kafka_backlog_age_seconds", "Age of the oldest undelivered record.", func() float64 { _, age := l.backlog(); return age.Seconds() })
}
