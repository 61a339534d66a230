package accounts

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"time"
)

const (
	// maxSessions bounds one customer's, and so the table.
	maxSessions = 10
	tokenDigits = 64
	nonceBytes  = 16
)

// Nonce admits a customer's next sign-in, and no later one. It is derived and not
// stored, so strangers who ask for nonces fill nothing and void none.
type Nonce struct {
	Text     string
	customer CustomerID
	turn     int64
}

// Nonce returns the same for the same terms on every replica, until the customer,
// who need not exist yet, signs in.
func (s *Store) Nonce(ctx context.Context, id CustomerID, terms string) (Nonce, error) {
	nonce, secret := Nonce{customer: id.canonical()}, ""
	err := s.call(ctx, func(ctx context.Context) error {
		read := func() error {
			return s.db.QueryRowContext(ctx, `SELECT secret, 1 + COALESCE((SELECT turns FROM sign_ins WHERE customer = $1), 0) FROM nonce_secret`,
				nonce.customer).Scan(&secret, &nonce.turn)
		}
		if err := read(); !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		if _, err := s.db.ExecContext(ctx, `INSERT INTO nonce_secret VALUES (1, $1) ON CONFLICT DO NOTHING`, randomHex(tokenDigits)); err != nil {
			return err
		}
		return read()
	})
	if err != nil {
		return Nonce{}, err
	}
	mac := hmac.New(sha256.New, []byte(secret))
	fmt.Fprintf(mac, "%s\n%d\n%s", nonce.customer, nonce.turn, terms)
	nonce.Text = hex.EncodeToString(mac.Sum(nil)[:nonceBytes])
	return nonce, nil
}

func hashToken(token string) string {
	hash := sha256.Sum256([]byte(token))
	return hex.EncodeToString(hash[:])
}

// OpenSession spends a nonce, and returns the only copy of the session's token. A
// nonce that is spent already, on any replica, is ErrNotFound.
func (s *Store) OpenSession(ctx context.Context, nonce Nonce, expires time.Time) (token string, err error) {
	token = randomHex(tokenDigits)
	open := func(ctx context.Context, tx *sql.Tx) error {
		if customer, err := findCustomer(ctx, tx, nonce.customer); err != nil {
			return err
		} else if customer.Suspended {
			return ErrSuspended
		}
		err := changedOne(tx.ExecContext(ctx, `INSERT INTO sign_ins VALUES ($1, $2)
			ON CONFLICT (customer) DO UPDATE SET turns = excluded.turns WHERE sign_ins.turns < excluded.turns`, nonce.customer, nonce.turn))
		if err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `DELETE FROM sessions WHERE customer = $1 AND (turn <= $2 OR expires_at <= $3)`,
			nonce.customer, nonce.turn-maxSessions, now().UnixMilli())
		if err == nil {
			_, err = tx.ExecContext(ctx, `INSERT INTO sessions VALUES ($1, $2, $3, $4)`, hashToken(token), nonce.customer, nonce.turn, expires.UnixMilli())
		}
		return err
	}
	err = s.call(ctx, func(ctx context.Context) error {
		return s.write(ctx, func(tx *sql.Tx) error { return open(ctx, tx) })
	})
	if err != nil {
		return "", err
	}
	return token, nil
}

// Session returns the customer whose live session has this token, or ErrNotFound.
func (s *Store) Session(ctx context.Context, token string) (customer Customer, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		customer, err = selectOne(ctx, s.db, scanCustomer, selectCustomers+`WHERE NOT suspended AND
			id = (SELECT customer FROM sessions WHERE hash = $1 AND expires_at > $2)`, hashToken(token), now().UnixMilli())
		return err
	})
	return s.options.Plan.applyTo(customer), err
}

// CloseSession ends the session that has this token, or returns ErrNotFound.
func (s *Store) CloseSession(ctx context.Context, token string) error {
	return s.call(ctx, func(ctx context.Context) error {
		return changedOne(s.db.ExecContext(ctx, `DELETE FROM sessions WHERE hash = $1`, hashToken(token)))
	})
}

// closeSessions keeps a suspended customer's from coming back with the customer.
func closeSessions(ctx context.Context, tx *sql.Tx, id CustomerID) error {
	_, err := tx.ExecContext(ctx, `DELETE FROM sessions WHERE customer = $1`, id)
	return err
}

// changedOne returns ErrNotFound for a statement that changed no row.
func changedOne(result sql.Result, err error) error {
	if err != nil {
		return err
	}
	rows, err := result.RowsAffected()
	if err == nil && rows == 0 {
		return ErrNotFound
	}
	return err
}
