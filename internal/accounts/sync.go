package accounts

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// contents are what a replica needs to serve. Their lists never change once read.
type contents struct {
	Stamp     string      `json:"stamp"`
	Customers []Customer  `json:"customers"`
	Keys      []hashedKey `json:"keys"`
	Blocks    []Block     `json:"blocks"`
}

// news is what one poll found.
type news struct {
	contents *contents // nil: as they were
	month    string
	flushes  int64
	totals   []accountTotal
	complete bool // totals are all of the month's, and not only those that grew
}

// sync puts the database's present state in force. It logs only when the database
// goes or comes back.
func (s *Store) sync(ctx context.Context) error {
	return s.syncing.with(ctx, func() error {
		found, err := s.poll(ctx)
		switch {
		case err == nil:
			s.apply(found)
			if !s.up.Swap(true) {
				s.log.Info("following the store")
			}
		case ctx.Err() == nil:
			s.failures.WithLabelValues(failedPoll).Inc()
			if s.up.Swap(false) || errors.Is(err, errNewerSchema) && !s.toldOfSchema {
				s.log.Error("the store cannot be read; serving from memory", "error", s.db.explain(err))
			}
			s.toldOfSchema = errors.Is(err, errNewerSchema)
		}
		return err
	})
}

// poll reads one row if nothing has happened.
func (s *Store) poll(ctx context.Context) (found news, err error) {
	// What comes back may be another database: restored, empty or migrated.
	returning := !s.up.Load()
	if returning {
		if err := s.db.migrate(ctx); err != nil {
			return found, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// The head first: whatever changes during the later reads is read again next time.
	var stamp string
	asking, answered := context.WithTimeout(ctx, connectTimeout)
	defer answered()
	if err := s.db.QueryRowContext(asking, `SELECT stamp, flushes FROM head`).Scan(&stamp, &found.flushes); err != nil {
		return found, err
	}
	knownStamp, knownMonth, since := s.replica.position()
	if stamp != knownStamp {
		if found.contents, err = s.readContents(ctx, stamp); err != nil {
			return found, err
		}
	}
	found.month = monthOf(time.Now())
	if found.complete = returning || found.month != knownMonth || found.flushes < since; found.complete {
		since = 0
	}
	if found.flushes != since {
		found.totals, err = selectAll(ctx, s.db, func(row *sql.Rows) (t accountTotal, err error) {
			err = row.Scan(&t.account, &t.Queries, &t.Fees)
			return t, err
		}, `SELECT account, queries, fees FROM monthly_usage WHERE month = $1 AND flush > $2`, found.month, since)
	}
	return found, err
}

func (s *Store) readContents(ctx context.Context, stamp string) (c *contents, err error) {
	c = &contents{Stamp: stamp}
	// Keys before customers, who are never removed, so that every key's customer is there.
	if c.Keys, err = selectAll(ctx, s.db, scanKey, selectKeys+`WHERE revoked_at IS NULL`); err != nil {
		return nil, err
	}
	if c.Customers, err = selectAll(ctx, s.db, scanCustomer, selectCustomers); err != nil {
		return nil, err
	}
	c.Blocks, err = selectAll(ctx, s.db, scanBlock, selectBlocks, now().UnixMilli())
	return c, err
}
