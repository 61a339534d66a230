package auth

import "log/slog"

// policy is the options that can change while a Service runs. It is never modified.
type policy struct {
	special         map[digest]bool
	paymentRequired bool
	defaults        Limits
	quorum          uint8
	monotonic       bool
}

func policyOf(options *Options, log *slog.Logger) *policy {
	p := &policy{map[digest]bool{}, options.PaymentRequired, options.Defaults, uint8(options.DefaultQuorum), options.DefaultMonotonic}
	for i, key := range options.Special {
		if d, ok := keyDigest(key); ok {
			p.special[d] = true
		} else {
			log.Warn("special API key ignored: it is not 32 hex digits", "index", i)
		}
	}
	return p
}

func (p *policy) limitsOf(e *entry) Limits {
	if e.rules == nil {
		return p.defaults
	}
	return e.rules.limits.or(p.defaults)
}

// Reconfigure takes Special, PaymentRequired and the defaults from options, and
// Fixed unless the keys come from a URL or a topic. Usage so far is kept.
func (s *Service) Reconfigure(options Options) error {
	if err := options.validate(); err != nil {
		return err
	}
	s.policy.Store(policyOf(&options, s.log))
	if s.options.isFixed() && options.isFixed() {
		s.keys.Store(fixedKeys(options.Fixed, s.log))
	}
	return nil
}
