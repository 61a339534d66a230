// Package accounts keeps customers, their API keys, block rules, usage and a log of
// changes in SQLite or PostgreSQL, and keeps a replica in step with them.
//
// No query waits for the database. Keys and rules are handed to the parts that apply
// them, and copied to disk for a start without it; usage is counted in memory and
// written behind. A key's secret is never stored.
//
// Every writer first locks the one row of the table head. So a bound that is checked
// in a transaction holds on all replicas, and revisions commit in order.
package accounts

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

const (
	pollInterval  = 500 * time.Millisecond
	flushInterval = time.Second
	// clockInterval is how late a block may be lifted, or a month turn.
	clockInterval = 250 * time.Millisecond
	sweepInterval = 24 * time.Hour
	closeTimeout  = 3 * time.Second
)

// Options configure a Store.
type Options struct {
	// URL names a PostgreSQL database; "" is SQLite in DataDir.
	URL     string
	DataDir string
	Plan    Plan
	// Defaults stand in for the limits that a key does not set.
	Defaults auth.Limits

	// SetKeys and SetBlockRule put the store's contents in force, one call at a time,
	// from Open on. Either may be nil.
	SetKeys      func([]auth.StoredKey)
	SetBlockRule func(key string, rule *graph.BlockRule)

	Logger  *slog.Logger          // nil discards
	Metrics prometheus.Registerer // nil discards
}

// Store is one replica's view of the database. It is safe for concurrent use.
type Store struct {
	options Options
	log     *slog.Logger
	db      *database

	// callers leaves connections for the polls and flushes, however many call.
	callers, writing  semaphore
	up                atomic.Bool // the schema is ours, and the last poll succeeded
	failures          *prometheus.CounterVec
	diskLog, flushLog rate.Sometimes

	syncing      semaphore // taken before replica.mu
	toldOfSchema bool      // under syncing
	replica      replica

	meter   meter
	sending semaphore
	backlog *backlog
}

// Open reads the copy on disk, and tries the database once. One that is down is no
// error, unless it is embedded and there is no copy; one with a newer schema is.
// A Store must be closed.
func Open(options Options) (*Store, error) {
	db, err := openDatabase(options)
	if err != nil {
		return nil, err
	}
	s := &Store{
		options: options, log: cmp.Or(options.Logger, slog.New(slog.DiscardHandler)), db: db,
		callers: make(semaphore, maxCallers), writing: make(semaphore, 1), syncing: make(semaphore, 1), sending: make(semaphore, 1),
	}
	s.replica.defaults = options.Defaults
	s.backlog = newBacklog()
	s.diskLog.Interval, s.flushLog.Interval = time.Minute, time.Minute
	s.register()
	s.restoreCopy()
	s.restoreBacklog()

	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	if err = db.createFile(); err == nil {
		err = s.sync(ctx)
	}
	if errors.Is(err, errNewerSchema) || err != nil && db.embedded() && !s.Ready() {
		return nil, errors.Join(db.explain(err), db.Close())
	}
	if err != nil {
		s.log.Warn("the store cannot be read", "error", db.explain(err), "serving_from_copy", s.Ready())
	}
	return s, nil
}

// What can fail, as gw_store_errors_total names it.
const (
	failedPoll  = "poll"
	failedCall  = "call"
	failedFlush = "flush"
	failedDisk  = "disk"
)

func (s *Store) register() {
	metrics := promauto.With(s.options.Metrics)
	s.failures = metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "gw_store_errors_total", Help: "Failures to reach the store, or to keep its files in data_dir.",
	}, []string{"operation"})
	for _, operation := range []string{failedPoll, failedCall, failedFlush, failedDisk} {
		s.failures.WithLabelValues(operation)
	}
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_store_up", Help: "1 if the last poll of the store succeeded."}, func() float64 {
		if s.up.Load() {
			return 1
		}
		return 0
	})
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "gw_store_unflushed_usage_age_seconds", Help: "How long the oldest usage has waited for the store.",
	}, func() float64 { return s.backlog.age().Seconds() })
	metrics.NewCounterFunc(prometheus.CounterOpts{
		Name: "gw_store_usage_folded_total", Help: "Queries counted without their deployment or key, because too many rows were waiting.",
	}, func() float64 { return float64(s.meter.folded.Load() + s.backlog.folded.Load()) })
}

// Run follows the database and writes usage to it until ctx ends. It outlasts every failure.
func (s *Store) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	every := func(interval time.Duration, step func()) {
		loops.Go(func() {
			for clock.Sleep(ctx, interval) {
				step()
			}
		})
	}
	// These two never touch the database, so one that hangs does not delay them.
	every(clockInterval, s.followClock)
	collected := make(chan struct{}, 1)
	every(flushInterval, func() {
		behind := !s.backlog.empty() || !s.up.Load()
		s.backlog.collect(&s.meter)
		if behind {
			s.saveBacklog()
		}
		select {
		case collected <- struct{}{}:
		default:
		}
	})

	every(pollInterval, func() { _ = s.sync(ctx) }) // sync reports its failures
	var swept time.Time
	for {
		select {
		case <-ctx.Done():
			loops.Wait()
			return nil
		case <-collected:
		}
		if s.up.Load() && s.flush(ctx) == nil && time.Since(swept) > sweepInterval {
			swept = time.Now()
			s.sweep(ctx)
		}
	}
}

// Close writes the last usage to the database or, failing that, to disk. Call it after
// the last Count, once Run's context has ended.
func (s *Store) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	s.backlog.collect(&s.meter)
	saved := s.saveBacklog() // first, since a supervisor may not wait for the database
	var lost error
	if !s.backlog.empty() && (!s.up.Load() && s.sync(ctx) != nil || s.flush(ctx) != nil) {
		if saved {
			s.log.Warn("usage is kept in data_dir until the next start, since the store did not take it")
		} else {
			lost = errors.New("store: usage is lost, since neither the database nor data_dir took it")
		}
	}
	return errors.Join(lost, s.db.Close())
}

// call runs a caller's statements. The database's own errors are logged and become
// ErrUnavailable, since they are not for a customer's eyes.
func (s *Store) call(ctx context.Context, statements func(context.Context) error) error {
	if !s.up.Load() {
		return ErrUnavailable
	}
	bounded, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err := s.callers.with(bounded, func() error { return statements(bounded) })
	if err == nil || refusal(err) {
		return err
	}
	if ctx.Err() == nil {
		s.failures.WithLabelValues(failedCall).Inc()
		s.log.Warn("a call to the store failed", "error", s.db.explain(err))
	}
	return ErrUnavailable
}

// write commits what statements do, unless they fail. They run alone on all replicas.
func (s *Store) write(ctx context.Context, statements func(*sql.Tx) error) error {
	return s.writing.with(ctx, func() error {
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only if it is over already
		if err := s.db.lock(ctx, tx); err != nil {
			return fmt.Errorf("lock: %w", err)
		}
		if err := statements(tx); err != nil {
			return err
		}
		return tx.Commit()
	})
}

// semaphore is a lock for as many as it has room for, whose wait can be given up.
type semaphore chan struct{}

func (s semaphore) with(ctx context.Context, do func() error) error {
	select {
	case s <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s }()
	return do()
}
