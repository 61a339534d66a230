// Package httpurl says which URLs can be asked: those with http or https and a host.
// Its errors quote nothing, since a URL may hold a secret.
package httpurl

import (
	"errors"
	"net/url"
)

// Valid reports whether u, which may be nil, is such a URL.
func Valid(u *url.URL) bool {
	return u != nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

// Parse reads such a URL.
func Parse(text string) (*url.URL, error) {
	if u, err := url.Parse(text); err == nil && Valid(u) {
		return u, nil
	}
	return nil, errors.New("want a URL that starts with http:// or https:// and has a valid host")
}
