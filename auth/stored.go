package auth

import (
	"time"

	"graphgateway/auth/internal/ledger"
)

// StoredKey is a key of which only the hash is known. Entries with one ID share
// their limits, as the two secrets of a rotation do.
type StoredKey struct {
	Key              // without its secret
	Hash    [32]byte // SHA-256 of the secret's digits
	Expires time.Time
	Pools   []Pool // narrowest first, so that one holder's excess costs the others nothing
	// Exhausted, if set, is why its queries are refused: a monthly limit that was
	// reached elsewhere. Its holder can still read its usage.
	Exhausted string
}

// Pool is limits that apply to several keys together, beside their own.
type Pool struct {
	Name   string
	Limits Limits
}

// allowance is an account and the limits on it.
type allowance struct {
	account digest
	limits  Limits
}

type storedEntry struct {
	entry
	expires   time.Time
	pools     []allowance
	exhausted string
}

// SetStored replaces the stored keys, which add to those of the source.
func (s *Service) SetStored(keys []StoredKey) {
	stored := make(map[digest]*storedEntry, len(keys))
	for _, key := range keys {
		e := &storedEntry{entry: key.entry(digest(key.Hash[:len(digest{})])), expires: key.Expires, exhausted: key.Exhausted}
		for _, pool := range key.Pools {
			e.pools = append(e.pools, allowance{ledger.IDOf([]byte("pool:" + pool.Name)), pool.Limits})
		}
		stored[e.key] = e
	}
	s.stored.Store(&stored)
}

func (s *Service) findStored(key digest) *storedEntry {
	e := (*s.stored.Load())[key]
	if e == nil || !e.expires.IsZero() && !time.Now().Before(e.expires) {
		return nil
	}
	return e
}
