package auth

import (
	"context"
	"errors"
	"fmt"

	"graphgateway/auth/internal/ledger"
)

// CheckSource is CheckKeys without the count.
func CheckSource(ctx context.Context, options Options) (summary string, err error) {
	summary, _, err = CheckKeys(ctx, options)
	return summary, err
}

// CheckKeys reads the keys once, describes them, and counts those that may query
// something, special ones included. It requests no bootstrap.
func CheckKeys(ctx context.Context, options Options) (summary string, usable int, err error) {
	if err := options.validate(); err != nil {
		return "", 0, err
	}
	var list keyList
	source := "in the config"
	switch {
	case options.URL != nil:
		source = "from the URL"
		list, err = fetchKeyList(ctx, &options, keyList{})
	case options.Topic != nil:
		source = "on the topic"
		list, err = readTopicOnce(ctx, &options)
	default:
		list.table = fixedKeys(options.Fixed, options.logger())
	}
	if err != nil {
		return "", 0, err
	}
	listed := int(list.table.size.Load())
	usable = list.table.count(func(e *entry) bool { return e.rules.usable(options.PaymentRequired) })
	summary = fmt.Sprintf("keys %s: %d", source, listed)
	if usable < listed {
		summary += fmt.Sprintf(" (%d refused for their status or restrictions)", listed-usable)
	}
	if list.bad > 0 {
		summary += fmt.Sprintf(", unreadable: %d", list.bad)
	}
	if list.unknown != nil {
		summary += fmt.Sprintf("; these fields are ignored, so a misspelt restriction does not apply: %q", list.unknown)
	}
	for _, special := range options.Special {
		if _, ok := keyDigest(special); ok {
			usable++
		}
	}
	return summary, usable, nil
}

func readTopicOnce(ctx context.Context, options *Options) (keyList, error) {
	caughtUp := errors.New("caught up")
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	keys, bad := newTopicKeys(), 0
	if err := keys.read(ctx, options, func(error) { bad++ }, func() { cancel(caughtUp) }); err != nil {
		return keyList{}, err
	}
	if cause := context.Cause(ctx); !errors.Is(cause, caughtUp) {
		return keyList{}, fmt.Errorf("key topic not read to its end: %w", cause)
	}
	return keyList{table: keys.table, bad: bad}, nil
}

// CheckRedis runs a script that writes, as sharing limits does, on a key of no
// account that expires at once.
func CheckRedis(ctx context.Context, options Options) (summary string, err error) {
	if options.RedisURL == "" {
		return "not configured: limits are local to each replica", nil
	}
	return ledger.Probe(ctx, options.RedisURL)
}
