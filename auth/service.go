package auth

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/internal/lib/redisconn"
)

// Service authenticates queries and keeps their keys' accounts.
type Service struct {
	options Options
	log     *slog.Logger
	special map[digest]bool
	metrics *metrics
	ledger  *ledger
	file    *spendFile // nil without a data directory
	sharer  *sharer    // nil without Redis

	keys atomic.Pointer[keyTable] // nil until the source has been read
}

// New returns a service that is ready at once if its keys are fixed. It opens
// the spend file, which Run closes.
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
	s.metrics = newMetrics(options.Metrics, s)
	if err := s.openStores(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Service) openStores() (err error) {
	if s.options.RedisURL != "" {
		client, err := redisconn.Open(s.options.RedisURL)
		if err != nil {
			return err
		}
		s.sharer = &sharer{ledger: s.ledger, redis: newRedisStore(client), log: s.log}
		s.ledger.shared = true
	}
	if s.options.DataDir != "" {
		s.ledger.saved = true
		s.file, err = openSpendFile(s.options.DataDir, s.ledger, time.Now())
	}
	if err != nil && s.sharer != nil {
		_ = s.sharer.redis.client.Close()
	}
	return err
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

// Run follows the key source, and keeps the spend file and Redis up to date,
// until ctx ends. It then saves what has been settled, so end ctx only after the
// last query. It outlasts failures, except that of Options.Topic. Call it once.
func (s *Service) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	switch {
	case s.options.URL != nil:
		group.Go(func() error { s.pollURL(ctx); return nil })
	case s.options.Topic != nil:
		group.Go(func() error { return s.followTopic(ctx) })
	}
	if s.sharer != nil {
		group.Go(func() error { s.sharer.run(ctx); return nil })
	}
	group.Go(func() error { s.keepBooks(ctx); return nil })
	err := group.Wait()
	if s.file != nil {
		err = errors.Join(err, s.file.close())
	}
	return err
}

// keepBooks saves spend every second, and frees last month's accounts.
func (s *Service) keepBooks(ctx context.Context) {
	current, failing := monthOf(time.Now()), false
	for pause(ctx, time.Second) {
		if now := time.Now(); monthOf(now) > current {
			current = monthOf(now)
			s.ledger.dropIdle(now)
		}
		if s.file == nil {
			continue
		}
		err := s.file.save()
		if err != nil {
			s.metrics.saveErrors.Inc()
			if !failing {
				s.log.Error("spend is kept in memory until it can be saved", "error", err)
			}
		}
		failing = err != nil
	}
}

// pause waits for d, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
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
	case r.allowsOrigin(origin):
		return nil
	case origin == "":
		return refuse(Forbidden, "domain not authorized by user: the key is limited to domains, and the request has no Origin header")
	default:
		return refuse(Forbidden, "domain not authorized by user")
	}
}
