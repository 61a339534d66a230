package auth

import (
	"encoding/hex"
	"strings"

	"graphgateway/auth/internal/ledger"
)

// identity is what a key is called. Neither part is a secret.
type identity struct{ id, name string }

// derivedPrefix starts the id of a key that was given none.
const derivedPrefix = "key-"

func derivedID(account digest) string { return derivedPrefix + hex.EncodeToString(account[:]) }

// identify gives an entry the account of its id, so that limits and spend outlive a
// rotation. A derived id names the account that it was derived from.
func (e *entry) identify(id, name string) {
	if id != "" || name != "" {
		e.identity = &identity{id, name}
	}
	digits, derived := strings.CutPrefix(id, derivedPrefix)
	switch raw, err := hex.DecodeString(digits); {
	case id == "":
		e.account = e.key
	case derived && err == nil && len(raw) == len(e.account):
		e.account = digest(raw)
	default:
		e.account = identityDigest(id)
	}
}

func identityDigest(id string) digest { return ledger.IDOf([]byte("id:" + id)) }

// ID returns the key's id, or one derived from its hash, or an Anonymous grant's label.
// It is no secret.
func (g *Grant) ID() string {
	switch {
	case g.ledger == nil:
		return g.key
	case g.identity != nil && g.identity.id != "":
		return g.identity.id
	}
	return derivedID(g.account)
}

// Name returns what the operator or the key's holder calls it, if anything.
func (g *Grant) Name() string {
	if g.identity == nil {
		return ""
	}
	return g.identity.name
}

// Billed returns what stands for the key in billing records: the key itself, or the
// id of a stored one, whose secret is kept nowhere.
func (g *Grant) Billed() string {
	if g.stored != nil {
		return g.ID()
	}
	return g.key
}
