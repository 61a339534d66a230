// Package redact keeps an endpoint's credentials out of errors. Providers put
// them anywhere in a URL, and some repeat them in their replies.
package redact

import (
	"errors"
	"net/url"
	"strings"

	"graphgateway/internal/lib/text"
)

const (
	maxErrorBytes = 400
	// shortestKey keeps words such as "rpc" and "v3" readable.
	shortestKey = 8
)

// Error returns err's text, clipped, without tokens or the parts of endpoint that
// may be secret. The result wraps nothing, since what it wrapped would still hold them.
func Error(err error, endpoint *url.URL, tokens ...string) error {
	if err == nil {
		return nil
	}
	message := err.Error()
	if request, ok := errors.AsType[*url.Error](err); ok {
		message = strings.Replace(message, request.Error(), request.Err.Error(), 1)
	}
	password, _ := endpoint.User.Password()
	secrets := append([]string{endpoint.String(), endpoint.RawQuery, password}, tokens...)
	parts := append(strings.Split(endpoint.Path, "/"), endpoint.User.Username())
	for _, values := range endpoint.Query() {
		parts = append(parts, values...)
	}
	for _, part := range parts {
		if len(part) >= shortestKey {
			secrets = append(secrets, part)
		}
	}
	for _, secret := range secrets {
		if secret != "" {
			message = strings.ReplaceAll(message, secret, "…")
		}
	}
	return errors.New(text.Clip(message, maxErrorBytes))
}
