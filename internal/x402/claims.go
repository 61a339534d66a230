package x402

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"graphgateway/graph"
)

const (
	// MaxUnpaid is how many of one payer's queries may be under way, or have
	// lately cost indexer fees without being paid for. Verifying reserves no
	// money, so this is all that stops many payments drawn on one small balance.
	MaxUnpaid = 16

	maxClaimsInMemory = 250_000
)

var (
	errReplayed      = errors.New("this payment has already been used")
	errTooManyUnpaid = errors.New("too many of this payer's queries are under way or went unpaid")
	errClaimsFull    = errors.New("the memory for payment claims is full")
)

// claim identifies an authorization. A store serves one token on one network.
type claim struct {
	payer Address
	nonce graph.Hash
}

// claims remembers the authorizations that have been used, and which are unpaid.
type claims interface {
	// take marks c as used for keep and as unpaid for unpaidFor, which is no
	// longer, or returns an error and does neither.
	take(ctx context.Context, c claim, keep, unpaidFor time.Duration) error
	// paid ends c's time as unpaid.
	paid(ctx context.Context, c claim) error
	// release undoes take.
	release(ctx context.Context, c claim) error
	close()
}

// memoryClaims refuses new claims when it is full, rather than forget live ones.
type memoryClaims struct {
	limit int

	mu      sync.Mutex
	used    map[claim]time.Time // until when
	unpaid  map[Address]map[graph.Hash]time.Time
	sweptAt time.Time
}

func newMemoryClaims(limit int) *memoryClaims {
	return &memoryClaims{limit: limit, used: map[claim]time.Time{}, unpaid: map[Address]map[graph.Hash]time.Time{}}
}

func (m *memoryClaims) take(_ context.Context, c claim, keep, unpaidFor time.Duration) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	m.sweep(now)
	unpaid := m.unpaid[c.payer]
	dropExpired(unpaid, now)
	switch {
	case m.used[c].After(now):
		return errReplayed
	case len(unpaid) >= MaxUnpaid:
		return errTooManyUnpaid
	case len(m.used) >= m.limit:
		return errClaimsFull
	case unpaid == nil:
		unpaid = map[graph.Hash]time.Time{}
		m.unpaid[c.payer] = unpaid
	}
	m.used[c], unpaid[c.nonce] = now.Add(keep), now.Add(unpaidFor)
	return nil
}

func (m *memoryClaims) sweep(now time.Time) {
	if now.Sub(m.sweptAt) < 10*time.Second {
		return
	}
	m.sweptAt = now
	dropExpired(m.used, now)
	for payer, unpaid := range m.unpaid {
		if dropExpired(unpaid, now); len(unpaid) == 0 {
			delete(m.unpaid, payer)
		}
	}
}

func dropExpired[K comparable](entries map[K]time.Time, now time.Time) {
	maps.DeleteFunc(entries, func(_ K, until time.Time) bool { return !until.After(now) })
}

func (m *memoryClaims) paid(_ context.Context, c claim) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if delete(m.unpaid[c.payer], c.nonce); len(m.unpaid[c.payer]) == 0 {
		delete(m.unpaid, c.payer)
	}
	return nil
}

func (m *memoryClaims) release(ctx context.Context, c claim) error {
	err := m.paid(ctx, c)
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.used, c)
	return err
}

func (m *memoryClaims) close() {}
