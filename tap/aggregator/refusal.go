package aggregator

import (
	"context"
	"errors"
	"fmt"
	"os"

	"graphgateway/internal/lib/text"
)

// reason is the kind of a refusal, from which each protocol takes its status.
type reason string

const (
	malformed   reason = "malformed"
	failedCheck reason = "failed_check"
	tooLarge    reason = "too_large"
	unsupported reason = "unsupported"
	busy        reason = "busy"
	timedOut    reason = "timeout"
	internal    reason = "internal"
)

const maxMessageBytes = 300

// refusal is why a request got no RAV. Its message is for the caller.
type refusal struct {
	reason  reason
	message string
}

func (r *refusal) Error() string { return r.message }

func refuse(reason reason, format string, args ...any) error {
	return &refusal{reason, text.Clip(fmt.Sprintf(format, args...), maxMessageBytes)}
}

// refused accounts for a request that ended in err.
func (s *Server) refused(err error) *refusal {
	r, ok := errors.AsType[*refusal](err)
	switch {
	case ok:
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled), errors.Is(err, os.ErrDeadlineExceeded):
		r = &refusal{timedOut, "the request took too long"}
	default:
		s.options.Logger.Error("cannot aggregate", "error", err)
		r = &refusal{internal, "internal error"}
	}
	s.metrics.failures.Inc()
	s.metrics.refusals.WithLabelValues(string(r.reason)).Inc()
	s.refusalLog.Do(func() { s.options.Logger.Warn("refused a request", "reason", r.reason, "error", r.message) })
	return r
}
