package accounts

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"time"

	"graphgateway/internal/lib/text"
)

const (
	// A customer's own changes are bounded, since each has every replica read the keys.
	maxDailyChanges = 100
	keptChanges     = 2 * maxDailyChanges
	maxDetailBytes  = 500

	defaultChangesPage, maxChangesPage = 100, 1000
)

// Actor is who calls. A customer sees and touches only what is theirs.
type Actor struct{ Customer CustomerID }

// Operator may do anything.
var Operator = Actor{}

// Change is an entry of the log.
type Change struct {
	ID int64     `json:"id"`
	At time.Time `json:"at"`
	// Actor is "operator", or a customer's id.
	Actor   string `json:"actor"`
	Action  string `json:"action"`
	Subject string `json:"subject"`
	Detail  string `json:"detail"`
}

const actionRevoke = "key.revoke"

// errUnchanged ends a change that has nothing to do.
var errUnchanged = errors.New("unchanged")

// change runs statements, logs the Action, Subject and Detail that they return in the
// same transaction, and puts the result in force on this replica.
func (s *Store) change(ctx context.Context, actor Actor, statements func(context.Context, *sql.Tx) (Change, error)) error {
	err := s.call(ctx, func(ctx context.Context) error {
		err := s.write(ctx, func(tx *sql.Tx) error {
			entry, err := statements(ctx, tx)
			if err != nil {
				return err
			}
			return logChange(ctx, tx, actor, entry)
		})
		if errors.Is(err, errUnchanged) {
			return nil
		}
		return err
	})
	if err == nil {
		// If this fails the change stands all the same, and its secret must not be lost.
		_ = s.sync(ctx)
	}
	return err
}

func logChange(ctx context.Context, tx *sql.Tx, actor Actor, entry Change) error {
	if actor != Operator {
		if err := boundChanges(ctx, tx, actor.Customer, entry.Action); err != nil {
			return err
		}
		entry.Detail = text.Clip(entry.Detail, maxDetailBytes)
	}
	if _, err := tx.ExecContext(ctx, `UPDATE head SET revision = revision + 1, stamp = $1`, randomHex(idDigits)); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO changes (revision, made_at, actor, action, subject, detail)
		VALUES ((SELECT revision FROM head), $1, $2, $3, $4, $5)`, now().UnixMilli(), actor.Customer, entry.Action, entry.Subject, entry.Detail)
	return err
}

// boundChanges makes room for one more. A leaked key can always be revoked.
func boundChanges(ctx context.Context, tx *sql.Tx, customer CustomerID, action string) error {
	if action != actionRevoke {
		today, err := count(ctx, tx, `changes WHERE actor = $1 AND made_at >= $2`, customer, startOfDay(now()).UnixMilli())
		if err != nil {
			return err
		} else if today >= maxDailyChanges {
			return fmt.Errorf("%w: %d changes in a UTC day; keys can still be revoked", ErrLimit, maxDailyChanges)
		}
	}
	_, err := tx.ExecContext(ctx, `DELETE FROM changes WHERE actor = $1 AND made_at < $2 AND revision <=
		(SELECT revision FROM changes WHERE actor = $1 ORDER BY revision DESC LIMIT 1 OFFSET $3)`, customer, startOfDay(now()).UnixMilli(), keptChanges-1)
	return err
}

// Changes returns the log, newest first, from below the ID before. Zeros ask for the
// newest 100; a page has at most 1,000.
func (s *Store) Changes(ctx context.Context, before int64, limit int) (changes []Change, err error) {
	switch {
	case before < 0:
		return nil, invalid("before", "want the id of a change")
	case limit < 0 || limit > maxChangesPage:
		return nil, invalid("limit", "want 1 to %d", maxChangesPage)
	}
	err = s.call(ctx, func(ctx context.Context) error {
		changes, err = selectAll(ctx, s.db, scanChange, `SELECT revision, made_at, actor, action, subject, detail FROM changes
			WHERE revision < $1 ORDER BY revision DESC LIMIT $2`, cmp.Or(before, math.MaxInt64), cmp.Or(limit, defaultChangesPage))
		return err
	})
	return changes, err
}

func scanChange(row *sql.Rows) (c Change, err error) {
	var at int64
	err = row.Scan(&c.ID, &at, &c.Actor, &c.Action, &c.Subject, &c.Detail)
	c.At, c.Actor = instant(at), cmp.Or(c.Actor, "operator")
	return c, err
}
