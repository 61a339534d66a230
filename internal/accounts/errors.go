package accounts

import (
	"errors"
	"fmt"
	"net/http"
)

// The errors of a Store's methods, besides InvalidError. Their text is fit for a customer.
var (
	// ErrNotFound is also the answer for what belongs to another customer.
	ErrNotFound = errors.New("not found")
	// ErrUnavailable leaves open whether a change was made.
	ErrUnavailable = errors.New("the store is unavailable; try again")
	// ErrLimit is wrapped by an error that names the bound.
	ErrLimit = errors.New("limit reached")
	// ErrSuspended refuses a suspended customer's changes, other than revoking a key.
	ErrSuspended = errors.New("this account is suspended")
)

// InvalidError is a mistake in what the caller sent.
type InvalidError struct{ Field, Cause string }

func (e *InvalidError) Error() string { return e.Field + ": " + e.Cause }

func invalid(field, format string, args ...any) error {
	return &InvalidError{field, fmt.Sprintf(format, args...)}
}

// StatusOf returns the HTTP status of an error of this package.
func StatusOf(err error) int {
	switch _, mistake := errors.AsType[*InvalidError](err); {
	case err == nil:
		return http.StatusOK
	case mistake:
		return http.StatusBadRequest
	case errors.Is(err, ErrSuspended):
		return http.StatusForbidden
	case errors.Is(err, ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, ErrLimit):
		return http.StatusConflict
	case errors.Is(err, ErrUnavailable):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// refusal tells this package's answers from the database's failures.
func refusal(err error) bool { return StatusOf(err) < http.StatusInternalServerError }
