// Package admin is the operator's API on the private port: keys, customers, block
// rules, usage, the log of changes, and reload.
//
// Every route is added by handle, which refuses other origins and callers without
// the token before it reads or reveals anything. A key's secret appears only in the
// reply that makes it. The rules of what may be stored are the store's.
package admin

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/accounts"
	"graphgateway/internal/config"
)

const maxBodyBytes = 256 << 10

// Options are an API's parts.
type Options struct {
	Token config.Secret
	// Store is nil if there is none; then only reload works.
	Store  *accounts.Store
	Reload func() (config.Reloaded, error)
	// OwnIndexers returns their ids by name, as of the last reload.
	OwnIndexers func() map[string]graph.IndexerID
}

// API is the handler of /admin/.
type API struct {
	opts      Options
	tokenHash [sha256.Size]byte
	origins   http.CrossOriginProtection
	mux       http.ServeMux
	patterns  []string
}

// New returns an API. The token must not be empty.
func New(opts Options) *API {
	a := &API{opts: opts, tokenHash: sha256.Sum256([]byte(opts.Token.Reveal()))}
	a.handle("POST /admin/reload", a.reload)
	a.handleStored("POST /admin/keys", a.createKey)
	a.handleStored("GET /admin/keys", a.keys, "customer")
	a.handleStored("GET /admin/keys/{id}", a.key)
	a.handleStored("PATCH /admin/keys/{id}", a.patchKey)
	a.handleStored("DELETE /admin/keys/{id}", a.revokeKey)
	a.handleStored("POST /admin/keys/{id}/rotate", a.rotateKey)
	a.handleStored("GET /admin/customers", a.customers)
	a.handleStored("GET /admin/customers/{id}", a.customer)
	a.handleStored("PATCH /admin/customers/{id}", a.patchCustomer)
	a.handleStored("POST /admin/blocks", a.addBlock)
	a.handleStored("GET /admin/blocks", a.blocks)
	a.handleStored("DELETE /admin/blocks/{id}", a.removeBlock)
	a.handleStored("GET /admin/usage", a.usage, "from", "to", "by", "customer", "key", "deployment", "format")
	a.handleStored("GET /admin/changes", a.changes, "before", "limit")
	return a
}

// Patterns lists the routes.
func (a *API) Patterns() []string { return a.patterns }

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) { a.mux.ServeHTTP(w, r) }

// IsAdmin reports whether a request has the token, and comes from no other origin.
func (a *API) IsAdmin(r *http.Request) bool { return a.admit(r) == nil }

func (a *API) admit(r *http.Request) error {
	// The library lets every GET pass, and ours show keys and usage.
	if a.origins.Check(&http.Request{Method: http.MethodPost, Host: r.Host, URL: r.URL, Header: r.Header}) != nil {
		return refusal{http.StatusForbidden, "the admin API takes no requests from pages of other origins"}
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Hashes, so that the time taken tells nothing of the token's length either.
	hash := sha256.Sum256([]byte(strings.TrimSpace(token)))
	if subtle.ConstantTimeCompare(hash[:], a.tokenHash[:]) != 1 || !strings.EqualFold(scheme, "Bearer") {
		return refusal{http.StatusUnauthorized, "want the config's admin_token, as a bearer token"}
	}
	return nil
}

// A route writes its reply, or else returns why there is none.
type route func(w http.ResponseWriter, r *http.Request, body []byte) error

func (a *API) handle(pattern string, serve route, parameters ...string) {
	a.patterns = append(a.patterns, pattern)
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if err := a.run(serve, parameters, w, r); err != nil {
			refuse(w, err)
		}
	})
}

func (a *API) run(serve route, parameters []string, w http.ResponseWriter, r *http.Request) error {
	if err := a.admit(r); err != nil {
		return err
	}
	if err := checkParameters(r, parameters); err != nil {
		return err
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than %d KiB", maxBodyBytes>>10)}
	} else if err != nil {
		return badRequest("reading the body: %v", err)
	}
	// Some editors and shells start a file with a byte order mark.
	return serve(w, r, bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff"))))
}

func (a *API) handleStored(pattern string, serve route, parameters ...string) {
	if a.opts.Store == nil {
		serve = func(http.ResponseWriter, *http.Request, []byte) error {
			return refusal{http.StatusNotImplemented, `this gateway has no store: add "store": "embedded", or a postgres:// URL, to its config and restart it`}
		}
	}
	a.handle(pattern, serve, parameters...)
}

func (a *API) reload(w http.ResponseWriter, _ *http.Request, _ []byte) error {
	reloaded, err := a.opts.Reload()
	if err != nil {
		return refusal{http.StatusUnprocessableEntity, "nothing was changed: " + err.Error()}
	}
	return reply(w, http.StatusOK, config.Reloaded{Applied: orEmpty(reloaded.Applied), NeedRestart: orEmpty(reloaded.NeedRestart), Warnings: orEmpty(reloaded.Warnings)})
}

// refusal is an error of ours; the others are the store's.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func badRequest(format string, args ...any) error {
	return refusal{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

type problem struct {
	Error string `json:"error"`
}

func refuse(w http.ResponseWriter, err error) {
	status := accounts.StatusOf(err)
	if ours, ok := errors.AsType[refusal](err); ok {
		status = ours.status
	}
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	_ = reply(w, status, problem{err.Error()}) // text always marshals
}

func reply[T any](w http.ResponseWriter, status int, view T) error {
	body, err := json.Marshal(view)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // fails only if the client has left
	return nil
}

// replyList wraps a list in an object, which can gain fields.
func replyList[T any](w http.ResponseWriter, name string, list []T) error {
	return reply(w, http.StatusOK, map[string][]T{name: orEmpty(list)})
}

func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
