package auth

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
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
	ledger  *ledger.Ledger

	sourceErrors, badRecords prometheus.Counter

	keys   atomic.Pointer[keyTable] // nil until the source has been read
	stored atomic.Pointer[map[digest]*storedEntry]
	policy atomic.Pointer[policy]
}

// New returns a service that is ready at once if its keys are fixed. It opens
// the spend file, which Run closes.
func New(options Options) (*Service, error) {
	s := &Service{options: options, log: options.logger()}
	if err := s.Reconfigure(options); err != nil {
		return nil, err
	}
	s.SetStored(nil)
	metrics := promauto.With(options.Metrics)
	s.sourceErrors = metrics.NewCounter(prometheus.CounterOpts{Name: "gw_api_key_source_errors_total", Help: "Failed requests for the key list or for a bootstrap."})
	s.badRecords = metrics.NewCounter(prometheus.CounterOpts{Name: "gw_api_key_bad_records_total", Help: "Keys from the URL or the topic that could not be read."})
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_api_keys", Help: "API keys known."}, func() float64 {
		known := int64(len(*s.stored.Load()))
		if table := s.keys.Load(); table != nil {
			known += table.size.Load()
		}
		return float64(known)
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
	p := s.policy.Load()
	offer := func(e *entry) bool {
		monthlyCap := p.limitsOf(e).MonthlyCap
		return monthlyCap == 0 || !e.rules.usable(p.paymentRequired) || yield(e.account, ledger.USD(monthlyCap))
	}
	for _, e := range *s.stored.Load() {
		if !offer(&e.entry) {
			return
		}
	}
	if table := s.keys.Load(); table != nil {
		table.all(offer)
	}
}

func fixedKeys(keys []Key, log *slog.Logger) *keyTable {
	table := new(keyTable)
	for i, key := range keys {
		d, ok := keyDigest(key.Key)
		if !ok {
			log.Warn("API key ignored: it is not 32 hex digits", "index", i)
			continue
		}
		table.put(key.entry(d))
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
	p := s.policy.Load()
	if p.special[key] {
		return &Grant{key: token, allowance: allowance{account: key}, ledger: s.ledger}, nil
	}
	var found *entry
	stored := s.findStored(key)
	if stored != nil {
		found = &stored.entry
	} else if table := s.keys.Load(); table != nil {
		found = table.get(key)
	}
	if found == nil {
		return nil, refuse(Unauthenticated, "API key not found")
	}
	quorum, monotonic := p.quorum, p.monotonic
	if found.rules != nil {
		quorum, monotonic = cmp.Or(found.rules.quorum, quorum), found.rules.monotonic.or(monotonic)
		if err := p.check(found.rules, originHeader); err != nil {
			return nil, err
		}
	}
	return &Grant{
		key: token, user: found.user, identity: found.identity, rules: found.rules, stored: stored,
		allowance: allowance{found.account, p.limitsOf(found)}, quorum: quorum, monotonic: monotonic, ledger: s.ledger,
	}, nil
}

func (p *policy) check(r *rules, origin string) error {
	switch {
	case p.paymentRequired && r.status == MonthlyCapReached:
		return limitError(ledger.OverCap)
	case p.paymentRequired && r.status != Active:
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
