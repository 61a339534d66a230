package dispatch

import (
	"errors"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

// Code classifies an error for programs; it is the client's extensions.code.
type Code string

// The codes.
const (
	CodeUnauthenticated Code = "UNAUTHENTICATED"
	CodeForbidden       Code = "FORBIDDEN"
	CodePaymentRequired Code = "PAYMENT_REQUIRED"
	CodeRateLimited     Code = "RATE_LIMITED"
	CodeNotFound        Code = "NOT_FOUND"
	CodeBadQuery        Code = "BAD_QUERY"
	CodeTooLarge        Code = "TOO_LARGE"
	CodeNoIndexers      Code = "NO_INDEXERS"
	CodeBadIndexers     Code = "BAD_INDEXERS"
	CodeNoQuorum        Code = "NO_QUORUM"
	CodeOverloaded      Code = "OVERLOADED"
	CodeInternal        Code = "INTERNAL"
)

// Error is a query's failure as its client may see it. Clients match on
// Message, so its prefixes are fixed.
type Error struct {
	Code       Code
	Message    string
	Retryable  bool
	RetryAfter time.Duration
	Indexers   []IndexerError // for CodeBadIndexers and CodeNoQuorum, sorted by address
	Cause      error          // a *graphql.Error, for a request that did not parse

	mistake bool // the client's
}

// IndexerError is why one indexer gave no answer.
type IndexerError struct {
	Indexer graph.IndexerID
	Name    string // of an own indexer or a partner
	graph.Exclusion
	// Says is its own words or the network's, which are for operators, not clients.
	Says string
	// SecondsBehind comes with graph.ReasonTooFarBehind, if it is known.
	SecondsBehind int64
	// Answer is equal for the indexers that agree, where too few did.
	Answer *graph.Hash
	Block  uint64
}

func (e IndexerError) Error() string {
	if e.Reason == reasonAnswered || e.Reason == reasonNotAsked {
		return e.Detail
	}
	return e.Exclusion.Error()
}

func (e *Error) Error() string { return e.Message }

// NotFound reports an unknown or invalid subgraph or deployment.
func NotFound(detail string) *Error {
	return &Error{Code: CodeNotFound, Message: "subgraph not found: " + detail}
}

// BadQuery reports a request that no indexer should be paid for.
func BadQuery(detail string) *Error {
	return &Error{Code: CodeBadQuery, Message: "bad query: " + detail, mistake: true}
}

// Internal reports a fault of the gateway.
func Internal(detail string) *Error {
	return &Error{Code: CodeInternal, Message: "internal error: " + detail, Retryable: true}
}

// Overloaded reports that the gateway cannot take the query now.
func Overloaded(detail string) *Error {
	err := Internal(detail)
	err.Code, err.RetryAfter = CodeOverloaded, time.Second
	return err
}

// Denied reports a refusal to do with the API key.
func Denied(code Code, detail string) *Error {
	return &Error{Code: code, Message: "auth error: " + detail, Retryable: code == CodeRateLimited}
}

var authCodes = map[auth.Kind]Code{
	auth.Unauthenticated: CodeUnauthenticated,
	auth.Forbidden:       CodeForbidden,
	auth.PaymentRequired: CodePaymentRequired,
	auth.RateLimited:     CodeRateLimited,
}

// AuthError converts an error of package auth.
func AuthError(err error) *Error {
	refusal, ok := errors.AsType[*auth.Error](err)
	if !ok {
		return Internal(err.Error())
	}
	denied := Denied(authCodes[refusal.Kind], refusal.Message)
	denied.RetryAfter = refusal.RetryAfter
	return denied
}

func noIndexers() *Error {
	return &Error{Code: CodeNoIndexers, Message: "no indexers found"}
}
