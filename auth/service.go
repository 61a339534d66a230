package auth

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"graphgateway/auth/internal/ledger"
)

// Service authenticates queries and keeps their keys' accounts.
type Service struct {
	options Options
	log     *slog.Logger
	special map[digest]bool
	ledger  *ledger.Ledger

	sourceErrors, badRecords prometheus.Counter

	keys atomic.Pointer[keyTable] // nil until the source has been read
}

// New returns a service that is ready at once if its keys are fixed. It opens
// the spend file, which Run closes.
func New(options Options) (*Service, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	s := &Service{options: options, log: options.logger(), special: map[digest]bool{}}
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
	metrics := promauto.With(options.Metrics)
	s.sourceErrors = metrics.NewCounter(prometheus.CounterOpts{Name: "gw_api_key_source_errors_total", Help: "Failed requests for the key list or for a bootstrap."})
	s.badRecords = metrics.NewCounter(prometheus.CounterOpts{Name: "gw_api_key_bad_records_total", Help: "Keys from the URL or the topic that could not be read."})
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_api_keys", Help: "API keys known."}, func() float64 {
		if table := s.keys.Load(); table != nil {
			return float64(table.size.Load())
		}
		return 0
	})
	var err error
	if s.ledger, err = ledger.Open(options.DataDir, options.RedisURL, s.log, metrics); err != nil {
		return nil, err
	}
	s.ledger.Foresee(s.cappedAccounts)
	return s, nil
}

// cappedAccounts yields the account and cap of each key that can spend and has a cap.
func (s *Service) cappedAccounts(yield func(digest, ledger.USD) bool) {
	table := s.keys.Load()
	if table == nil {
		return
	}
	for e := range table.all {
		monthlyCap := s.limitsOf(e).MonthlyCap
		if monthlyCap > 0 && e.rules.usable(s.options.PaymentRequired) && !yield(e.account, ledger.USD(monthlyCap)) {
			return
		}
	}
}

func (s *Service) limitsOf(e *entry) Limits {
	if e.rules == nil {
		return s.options.Defaults
	}
	return e.rules.limits.or(s.options.Defaults)
}

func fixedKeys(keys []Key, log *slog.Logger) *keyTable {
	table := new(keyTable)
	for i, key := range keys {
		d, ok := keyDigest(key.Key)
		if !ok {
			log.Warn("API key ignored: it is not 32 hex digits", "index", i)
			continue
		}
		quorum, ok := readQuorum(key.Quorum)
		table.put(entry{key: d, account: d, user: key.User, rules: rules{
			status:     key.Status,
			unreadable: !ok && key.Quorum != 0,
			quorum:     quorum,
			monotonic:  toggleOf(key.Monotonic),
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
	err := s.ledger.Run(ctx)
	return errors.Join(group.Wait(), err)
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
	quorum, monotonic := uint8(s.options.DefaultQuorum), s.options.DefaultMonotonic
	if found.rules != nil {
		quorum, monotonic = cmp.Or(found.rules.quorum, quorum), found.rules.monotonic.or(monotonic)
		if err := s.checkRules(found.rules, originHeader); err != nil {
			return nil, err
		}
	}
	return &Grant{
		key: token, user: found.user, rules: found.rules, limits: s.limitsOf(found),
		quorum: quorum, monotonic: monotonic, account: found.account, ledger: s.ledger,
	}, nil
}

func (s *Service) checkRules(r *rules, origin string) error {
	switch {
	case s.options.PaymentRequired && r.status == MonthlyCapReached:
		return limitError(ledger.OverCap)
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
