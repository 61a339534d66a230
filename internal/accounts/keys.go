package accounts

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

// MaxOverlap is the longest that a secret outlives its rotation.
const MaxOverlap = 30 * 24 * time.Hour

const (
	keyPrefix    = "key_"
	secretDigits = 32
	hintDigits   = 4

	// Keys that are not revoked, for one customer, by who makes the next.
	maxOperatorKeys, maxPayingKeys = 10_000, 100
	// Revoked keys that stay listed, for one customer. Their usage stays in any case.
	keptRevoked, keptRevokedFree = 1000, 20
	// maxFreeSettingsBytes bounds what strangers put in every replica's memory.
	maxFreeSettingsBytes = 4 << 10
)

// KeyID names a key without revealing it. It outlives a rotation.
type KeyID string

// Key is an API key without its secret.
type Key struct {
	ID       KeyID      `json:"id"`
	Customer CustomerID `json:"customer"` // "": nobody's
	Hint     string     `json:"hint"`     // the secret's first digits
	Settings
	CreatedAt time.Time  `json:"created_at"`
	RevokedAt *time.Time `json:"revoked_at,omitempty"`
	// OldSecretUntil is set while the secret from before a rotation still works.
	OldSecretUntil *time.Time `json:"old_secret_until,omitempty"`
}

// hashedKey is a Key with what recognises its secrets.
type hashedKey struct {
	Key
	Hash    graph.Hash `json:"hash"`
	OldHash graph.Hash `json:"old_hash,omitzero"`
}

const selectKeys = `SELECT id, customer, settings, hint, hash, old_hash, old_until, created_at, revoked_at FROM api_keys `

func scanKey(row *sql.Rows) (k hashedKey, err error) {
	var settings, hash, oldHash []byte
	var created int64
	var oldUntil, revoked sql.NullInt64
	if err := row.Scan(&k.ID, &k.Customer, &settings, &k.Hint, &hash, &oldHash, &oldUntil, &created, &revoked); err != nil {
		return k, err
	}
	k.CreatedAt, k.RevokedAt = instant(created), optionalInstant(revoked)
	err = errors.Join(json.Unmarshal(settings, &k.Settings), k.Hash.UnmarshalText(hash))
	if until := optionalInstant(oldUntil); err == nil && until != nil && until.After(now()) {
		k.OldSecretUntil, err = until, k.OldHash.UnmarshalText(oldHash)
	}
	if err != nil {
		return k, fmt.Errorf("key %s: %w", k.ID, err)
	}
	return k, nil
}

func findKey(ctx context.Context, q querier, actor Actor, id KeyID) (Key, error) {
	if !isID(string(id), keyPrefix) {
		return Key{}, ErrNotFound
	}
	found, err := selectOne(ctx, q, scanKey, selectKeys+`WHERE id = $1`, id)
	if err == nil && actor != Operator && found.Customer != actor.Customer {
		return Key{}, ErrNotFound
	}
	return found.Key, err
}

// keyToChange returns a key that the actor may change, and its customer if it has one.
func keyToChange(ctx context.Context, tx *sql.Tx, actor Actor, id KeyID) (key Key, owner Customer, err error) {
	if key, err = findKey(ctx, tx, actor, id); err == nil && key.Customer != "" {
		owner, err = findCustomer(ctx, tx, key.Customer)
	}
	switch {
	case err != nil:
	case key.RevokedAt != nil:
		err = invalid("id", "this key is revoked")
	case actor != Operator && owner.Suspended:
		err = ErrSuspended
	}
	return key, owner, err
}

// newSecret needs no salt or slow hash, since a secret is 128 random bits.
func newSecret() (secret, hint, hash string) {
	secret = randomHex(secretDigits)
	return secret, secret[:hintDigits], graph.Hash(sha256.Sum256([]byte(secret))).String()
}

// CreateKey returns the only copy of the key's secret. The operator may name a customer
// who does not exist yet, or none.
func (s *Store) CreateKey(ctx context.Context, actor Actor, customer CustomerID, settings Settings) (key Key, secret string, err error) {
	if customer, err = actor.scope(customer); err == nil && customer != "" {
		err = customer.validate()
	}
	if err == nil {
		err = settings.validate()
	}
	if err != nil {
		return Key{}, "", err
	}
	secret, hint, hash := newSecret()
	key = Key{ID: KeyID(keyPrefix + randomHex(idDigits)), Customer: customer, Hint: hint, Settings: settings, CreatedAt: now()}
	err = s.change(ctx, actor, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		if err := s.admitKey(ctx, tx, actor, key); err != nil {
			return Change{}, err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO api_keys (id, customer, name, settings, hint, hash, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
			key.ID, customer, settings.Name, encode(settings), hint, hash, key.CreatedAt.UnixMilli())
		return Change{Action: "key.create", Subject: string(key.ID), Detail: encode(settings)}, err
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

func (s *Store) admitKey(ctx context.Context, tx *sql.Tx, actor Actor, key Key) error {
	owner, err := findCustomer(ctx, tx, key.Customer)
	most := maxOperatorKeys
	switch {
	case actor == Operator && key.Customer == "":
		err = nil
	case actor == Operator && errors.Is(err, ErrNotFound):
		_, err = insertCustomer(ctx, tx, key.Customer, false)
	case actor == Operator || err != nil:
	case owner.Suspended:
		err = ErrSuspended
	default:
		most = s.options.Plan.KeysFor(owner)
		err = s.checkNarrows(owner, Settings{}, key.Settings)
	}
	if err != nil {
		return err
	}
	live, err := count(ctx, tx, `api_keys WHERE customer = $1 AND revoked_at IS NULL`, key.Customer)
	if err == nil && live >= most {
		return fmt.Errorf("%w: %d keys for one customer; revoke one first", ErrLimit, most)
	}
	return err
}

// checkNarrows holds what a customer changes to what the operator gave them.
func (s *Store) checkNarrows(owner Customer, before, after Settings) error {
	if owner.Free && after.Quorum != 0 && after.Quorum != before.Quorum {
		return invalid("quorum", "not on the free plan, since it pays several indexers for each query")
	}
	if size := len(encode(after)); owner.Free && size > maxFreeSettingsBytes && size > len(encode(before)) {
		return fmt.Errorf("%w: a free key's settings take at most %d bytes; shorten its lists", ErrLimit, maxFreeSettingsBytes)
	}
	was, is := amounts(before.auth()), amounts(after.auth())
	for _, given := range []auth.Limits{s.options.Plan.applyTo(owner).Limits.auth(), s.defaults()} {
		for i, ceiling := range amounts(given) {
			if ceiling > 0 && is[i] > max(ceiling, was[i]) {
				return invalid(limitNames[i], "want at most %.15g, which is what this account allows", ceiling)
			}
		}
	}
	return nil
}

// Keys returns a customer's keys, or all that the actor may see, oldest first.
func (s *Store) Keys(ctx context.Context, actor Actor, customer CustomerID) ([]Key, error) {
	customer, err := actor.scope(customer)
	if err != nil {
		return nil, err
	}
	where, args := "", []any{}
	if customer != "" {
		if err := customer.validate(); err != nil {
			return nil, err
		}
		where, args = `WHERE customer = $1 `, append(args, customer)
	}
	var keys []Key
	err = s.call(ctx, func(ctx context.Context) error {
		keys, err = selectAll(ctx, s.db, func(row *sql.Rows) (Key, error) {
			found, err := scanKey(row)
			return found.Key, err
		}, selectKeys+where+`ORDER BY created_at, id`, args...)
		return err
	})
	return keys, err
}

// Key returns one, revoked or not.
func (s *Store) Key(ctx context.Context, actor Actor, id KeyID) (key Key, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		key, err = findKey(ctx, s.db, actor, id)
		return err
	})
	return key, err
}

// PatchKey applies a JSON merge patch of Settings: null clears a field.
func (s *Store) PatchKey(ctx context.Context, actor Actor, id KeyID, patch []byte) (key Key, err error) {
	err = s.change(ctx, actor, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		var owner Customer
		if key, owner, err = keyToChange(ctx, tx, actor, id); err != nil {
			return Change{}, err
		}
		before := key.Settings
		if err = key.patch(patch); err == nil && actor != Operator {
			err = s.checkNarrows(owner, before, key.Settings)
		}
		if err != nil {
			return Change{}, err
		}
		settings := encode(key.Settings)
		if settings == encode(before) {
			return Change{}, errUnchanged
		}
		_, err := tx.ExecContext(ctx, `UPDATE api_keys SET name = $2, settings = $3 WHERE id = $1`, id, key.Name, settings)
		return Change{Action: "key.change", Subject: string(id), Detail: settings}, err
	})
	return key, err
}

// RotateKey gives a key a new secret. The one that it replaces works for overlap more,
// and any older one stops at once.
func (s *Store) RotateKey(ctx context.Context, actor Actor, id KeyID, overlap time.Duration) (key Key, secret string, err error) {
	if overlap < 0 || overlap > MaxOverlap {
		return Key{}, "", invalid("overlap", "want 0 to %.0f seconds (30 days)", MaxOverlap.Seconds())
	}
	secret, hint, hash := newSecret()
	err = s.change(ctx, actor, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		if key, _, err = keyToChange(ctx, tx, actor, id); err != nil {
			return Change{}, err
		}
		key.Hint, key.OldSecretUntil = hint, nil
		if overlap > 0 {
			key.OldSecretUntil = new(now().Add(overlap).Truncate(time.Millisecond))
		}
		_, err := tx.ExecContext(ctx, `UPDATE api_keys SET old_hash = hash, old_until = $2, hash = $3, hint = $4 WHERE id = $1`,
			id, optionalColumn(key.OldSecretUntil), hash, hint)
		return Change{Action: "key.rotate", Subject: string(id), Detail: "overlap " + overlap.String()}, err
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

// RevokeKey ends all of a key's secrets for good. Doing so twice is no error.
func (s *Store) RevokeKey(ctx context.Context, actor Actor, id KeyID) error {
	return s.change(ctx, actor, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		key, err := findKey(ctx, tx, actor, id)
		if err != nil {
			return Change{}, err
		} else if key.RevokedAt != nil {
			return Change{}, errUnchanged
		}
		_, err = tx.ExecContext(ctx, `DELETE FROM api_keys WHERE customer = $1 AND revoked_at IS NOT NULL AND id NOT IN
			(SELECT id FROM api_keys WHERE customer = $1 AND revoked_at IS NOT NULL ORDER BY revoked_at DESC LIMIT $2)`,
			key.Customer, s.revokedToKeep(key.Customer)-1)
		if err == nil {
			_, err = tx.ExecContext(ctx, `UPDATE api_keys SET revoked_at = $2, old_until = NULL WHERE id = $1`, id, now().UnixMilli())
		}
		return Change{Action: actionRevoke, Subject: string(id)}, err
	})
}

func (s *Store) revokedToKeep(customer CustomerID) int {
	if s.isFree(customer) {
		return keptRevokedFree
	}
	return keptRevoked
}
