package accounts

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	rowsPerStatement = 100
	// retention is how long free customers' usage, and the record of a writer, are kept.
	retention = 400 * 24 * time.Hour
)

// flush sends what waits. After a failure the same batch is sent again, which is safe
// even if it was only the reply to the commit that was lost.
func (s *Store) flush(ctx context.Context) error {
	return s.sending.with(ctx, func() error {
		for range s.backlog.length() {
			if err := s.send(ctx, s.backlog.oldest()); err != nil {
				if !errors.Is(ctx.Err(), context.Canceled) {
					s.failures.WithLabelValues(failedFlush).Inc()
					s.flushLog.Do(func() { s.log.Warn("usage waits, since the store did not take it", "error", s.db.explain(err)) })
				}
				return err
			}
			s.backlog.dropOldest()
		}
		if s.backlog.empty() {
			s.saveBacklog()
		}
		return nil
	})
}

func (s *Store) send(ctx context.Context, b *batch) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var daily, monthly [][]any
	for _, t := range b.Tallies {
		daily = append(daily, []any{
			t.date().Format(time.DateOnly), t.Customer, t.Key, deploymentColumn(&t.Deployment), t.KeyName, int64(t.Queries), int64(t.Failed), int64(t.Fees),
		})
	}
	totals := s.totalsOf(b)
	return s.write(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `INSERT INTO writers (id, batch, seen_at) VALUES ($1, $2, $3)
			ON CONFLICT (id) DO UPDATE SET batch = excluded.batch, seen_at = excluded.seen_at WHERE writers.batch < excluded.batch`,
			b.Writer, b.Number, now().UnixMilli())
		if err != nil {
			return err
		}
		if fresh, err := result.RowsAffected(); err != nil || fresh == 0 {
			return err
		}
		var flush int64
		if err := tx.QueryRowContext(ctx, `UPDATE head SET flushes = flushes + 1 RETURNING flushes`).Scan(&flush); err != nil {
			return err
		}
		for at, t := range totals {
			monthly = append(monthly, []any{at.month, at.account, int64(t.Queries), int64(t.Fees), flush})
		}
		err = insertAll(ctx, tx, `INSERT INTO daily_usage AS u (day, customer, key_id, deployment, key_name, queries, failed, fees) VALUES %s
			ON CONFLICT (day, customer, key_id, deployment) DO UPDATE SET key_name = excluded.key_name,
			queries = u.queries + excluded.queries, failed = u.failed + excluded.failed, fees = u.fees + excluded.fees`, daily)
		if err != nil {
			return err
		}
		return insertAll(ctx, tx, `INSERT INTO monthly_usage AS u (month, account, queries, fees, flush) VALUES %s
			ON CONFLICT (month, account) DO UPDATE SET queries = u.queries + excluded.queries, fees = u.fees + excluded.fees, flush = excluded.flush`, monthly)
	})
}

type accountMonth struct {
	month   string
	account account
}

// totalsOf sums a batch for the monthly limits, which only the store's own keys count against.
func (s *Store) totalsOf(b *batch) map[accountMonth]total {
	totals := map[accountMonth]total{}
	for _, t := range b.Tallies {
		if !isID(string(t.Key), keyPrefix) {
			continue
		}
		accounts := []account{account(t.Key)}
		if t.Customer != "" {
			accounts = append(accounts, customerAccount(t.Customer))
		}
		if s.isFree(t.Customer) {
			accounts = append(accounts, allFree)
		}
		for _, a := range accounts {
			at := accountMonth{monthOf(t.date()), a}
			totals[at] = total{totals[at].Queries + t.Queries, totals[at].Fees + t.Fees}
		}
	}
	return totals
}

// insertAll puts the rows' placeholders at the statement's %s, many to a round trip.
func insertAll(ctx context.Context, tx *sql.Tx, statement string, rows [][]any) error {
	for chunk := range slices.Chunk(rows, rowsPerStatement) {
		var args []any
		var values []string
		for _, row := range chunk {
			places := make([]string, len(row))
			for i := range row {
				places[i] = fmt.Sprint("$", len(args)+i+1)
			}
			args, values = append(args, row...), append(values, "("+strings.Join(places, ", ")+")")
		}
		if _, err := tx.ExecContext(ctx, fmt.Sprintf(statement, strings.Join(values, ", ")), args...); err != nil {
			return err
		}
	}
	return nil
}

// sweep removes what would otherwise grow for ever without the operator's doing.
func (s *Store) sweep(ctx context.Context) {
	old := now().Add(-retention)
	_ = s.call(ctx, func(ctx context.Context) error { // call reports the failure, and tomorrow will do
		return s.write(ctx, func(tx *sql.Tx) error {
			_, daily := tx.ExecContext(ctx, `DELETE FROM daily_usage WHERE day < $1 AND customer IN (SELECT id FROM customers WHERE free)`, old.Format(time.DateOnly))
			_, monthly := tx.ExecContext(ctx, `DELETE FROM monthly_usage WHERE month < $1`, monthOf(old))
			_, writers := tx.ExecContext(ctx, `DELETE FROM writers WHERE seen_at < $1`, old.UnixMilli())
			return errors.Join(daily, monthly, writers)
		})
	})
}
