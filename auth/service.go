package auth

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
)

// Service authenticates queries and keeps their keys' accounts.
type Service struct {
	options Options
	log     *slog.Logger
	special map[digest]bool
	ledger  *ledger

	keys atomic.Pointer[keyTable] // nil until the source has been read
}

// New returns a service that is ready at once if its keys are fixed.
func New(options Options) (*Service, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	s := &Service{options: options, log: options.logger(), special: map[digest]bool{}, ledger: newLedger()}
	for i, key := range options.Special {
		if d, ok := keyDigest(key); ok {
			s.special[d] = true
		} else {
			s.log.Warn("special API key ignored: it is not 32 hex digits", "index", i)
		}
	}
	if options.URL == nil && options.Topic == nil {
		s.keys.Store(fixedKeys(options.Fixed, s.log))
	}
	return s, nil
}

func fixedKeys(keys []Key, log *slog.Logger) *keyTable {
	table := new(keyTable)
	for i, key := range keys {
		d, ok := keyDigest(key.Key)
		if !ok {
			log.Warn("API key ignored: it is not 32 hex digits", "index", i)
			continue
		}
		table.put(entry{key: d, account: d, user: key.User, rules: rules{
			status:     key.Status,
			restricted: len(key.Subgraphs) > 0,
			subgraphs:  slices.Clone(key.Subgraphs),
			domains:    slices.Clone(key.Domains),
			limits:     key.Limits,
		}.compact()})
	}
	return table
}

// Run blocks until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	<-ctx.Done()
	return nil
}

// Ready reports whether the keys have been read. Until then, none is found.
func (s *Service) Ready() bool { return s.keys.Load() != nil }

// Authenticate checks a bearer token, and the Origin header against the key's
// domains. Its errors are *Error.
func (s *Service) Authenticate(token, originHeader string) (*Grant, error) {
	if token == "" {
		return nil, refuse(Unauthenticated, "missing API key")
	}
	key, ok := keyDigest(token)
	if !ok {
		return nil, refuse(Unauthenticated, "malformed API key")
	}
	if s.special[key] {
		return &Grant{key: token, account: key, ledger: s.ledger}, nil
	}
	var found *entry
	if table := s.keys.Load(); table != nil {
		found = table.get(key)
	}
	if found == nil {
		return nil, refuse(Unauthenticated, "API key not found")
	}
	limits := s.options.Defaults
	if found.rules != nil {
		if err := s.checkRules(found.rules, originHeader); err != nil {
			return nil, err
		}
		limits = found.rules.limits.or(limits)
	}
	return &Grant{key: token, user: found.user, rules: found.rules, limits: limits, account: found.account, ledger: s.ledger}, nil
}

func (s *Service) checkRules(r *rules, origin string) error {
	switch {
	case s.options.PaymentRequired && r.status == MonthlyCapReached:
		return overCap()
	case s.options.PaymentRequired && r.status != Active:
		return refuse(PaymentRequired, "payment required for subsequent requests for this API key")
	case r.unreadable:
		return refuse(Forbidden, "this API key has a restriction that cannot be read")
	case !r.allowsOrigin(origin):
		return refuse(Forbidden, "domain not authorized by user")
	}
	return nil
}
