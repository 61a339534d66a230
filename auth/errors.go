package auth

import "time"

// Kind classifies a refusal.
type Kind uint8

// The kinds of refusal.
const (
	Unauthenticated Kind = iota + 1
	Forbidden
	PaymentRequired
	RateLimited
)

// Error is a refusal. Its message is meant for the client and holds no secret.
type Error struct {
	Kind    Kind
	Message string
	// RetryAfter is positive for RateLimited and zero otherwise.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

func refuse(kind Kind, message string) error { return &Error{Kind: kind, Message: message} }

func overCap() error { return refuse(PaymentRequired, "spend limit exceeded for this API key") }

func slowDown(message string, wait time.Duration) error {
	return &Error{Kind: RateLimited, Message: message, RetryAfter: wait}
}
