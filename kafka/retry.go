package kafka

import (
	"context"
	"log/slog"
	"time"
)

// backoff is the pause after so many failures in a row.
func backoff(failures int) time.Duration {
	return min(25*time.Millisecond<<min(failures, 6), time.Second)
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

func orDiscard(logger *slog.Logger) *slog.Logger {
	if logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	return logger
}

// outage paces the retries of one loop and keeps them from flooding the log.
type outage struct {
	logger   *slog.Logger
	activity string
	failures int
	since    time.Time
	loggedAt time.Time
}

// failed waits before the next try, and reports false if ctx ended.
func (o *outage) failed(ctx context.Context, err error) bool {
	const (
		routine  = time.Second // a topic being created or a leader moving takes no longer
		logEvery = 30 * time.Second
	)
	if ctx.Err() != nil {
		return false
	}
	if o.failures == 0 {
		o.since = time.Now()
	}
	o.failures++
	if time.Since(o.since) >= routine && time.Since(o.loggedAt) >= logEvery {
		o.logger.Warn(o.activity+" is failing, and will be retried", "error", err)
		o.loggedAt = time.Now()
	}
	return sleep(ctx, backoff(o.failures))
}

func (o *outage) ended() {
	if !o.loggedAt.IsZero() {
		o.logger.Info(o.activity + " works again")
	}
	o.failures, o.loggedAt = 0, time.Time{}
}
