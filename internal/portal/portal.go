// Package portal is the customers' own pages and their API, under /portal/ on the
// public port.
//
// A customer is a wallet that has signed in, and reaches the store only as that
// accounts.Actor. Sessions ride on a cookie, so no reply allows another origin and
// every change must come from ours. Until a signature verifies, nothing is kept for
// a caller but its rate limit.
package portal

import (
	"embed"
	"io/fs"
	"net/http"
	"net/netip"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/accounts"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/webui"
)

//go:embed assets
var embedded embed.FS

const (
	root = "/portal/"
	api  = root + "api/"

	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)

// Options are a Portal's parts.
type Options struct {
	config.Portal
	Store          *accounts.Store
	TrustedProxies []netip.Prefix
}

// Portal is an http.Handler for /portal and all paths below it.
type Portal struct {
	opts     Options
	origin   string
	mux      http.ServeMux
	patterns []string

	requests, signIns, signUps limiter
}

// New returns a Portal.
func New(opts Options) *Portal {
	p := &Portal{
		opts: opts, origin: opts.Origin.String(),
		requests: limiter{burst: 300, period: time.Minute},
		signIns:  limiter{burst: 60, period: time.Minute},
		// One caller must not use up everybody's sign-ups.
		signUps: limiter{burst: max(5, opts.SignUpsPerDay/4), period: 24 * time.Hour},
	}
	p.handle("GET "+root+"{$}", func(w http.ResponseWriter, r *http.Request) error { return p.asset(w, r, "index.html") })
	p.handle("GET "+root+"assets/{file}", func(w http.ResponseWriter, r *http.Request) error { return p.asset(w, r, r.PathValue("file")) })
	for _, route := range []struct {
		method, path string
		serve        handler
	}{
		{http.MethodGet, "plan", p.plan},
		{http.MethodPost, "challenge", p.challenge},
		{http.MethodPost, "session", p.signIn},
		{http.MethodDelete, "session", p.signOut},
		{http.MethodGet, "account", p.signedIn(p.account)},
		{http.MethodGet, "usage", p.signedIn(p.usage)},
		{http.MethodGet, "keys", p.signedIn(p.keys)},
		{http.MethodPost, "keys", p.signedIn(p.createKey)},
		{http.MethodPatch, "keys/{id}", p.signedIn(p.patchKey)},
		{http.MethodDelete, "keys/{id}", p.signedIn(p.revokeKey)},
		{http.MethodPost, "keys/{id}/rotate", p.signedIn(p.rotateKey)},
	} {
		p.handle(route.method+" "+api+route.path, p.guarded(route.serve))
	}
	return p
}

// Patterns lists the routes, as http.ServeMux spells them.
func (p *Portal) Patterns() []string { return p.patterns }

func (p *Portal) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Referrer-Policy", "same-origin") // with none, browsers may send "Origin: null"
	header.Set("Cache-Control", "no-store")
	p.mux.ServeHTTP(w, r)
}

// handler writes a reply, or returns why there is none.
type handler func(http.ResponseWriter, *http.Request) error

func (p *Portal) handle(pattern string, serve handler) {
	p.patterns = append(p.patterns, pattern)
	p.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if err := serve(w, r); err != nil {
			writeError(w, err)
		}
	})
}

func (p *Portal) asset(w http.ResponseWriter, r *http.Request, name string) error {
	// Under another of its names the page still loads, to say where the portal is.
	if from := r.Header.Get("Origin"); from != "" && from != p.origin && from != "http://"+r.Host && from != "https://"+r.Host {
		return p.wrongOrigin()
	}
	own, err := fs.Sub(embedded, "assets")
	if err == nil {
		webui.Serve(w, r, own, name)
	}
	return err
}

// guarded lets through the requests of our own pages, at a bounded rate.
func (p *Portal) guarded(serve handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		from, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
		// Browsers leave Origin out of a page's reads, and of following a link.
		ownRead := from == "" && !isChange(r) && site != "cross-site" && site != "same-site"
		if from != p.origin && !ownRead {
			return p.wrongOrigin()
		}
		if wait := p.requests.take(p.caller(r)); wait > 0 {
			return tooMany("requests from your address", wait)
		}
		return serve(w, r)
	}
}

func isChange(r *http.Request) bool { return r.Method != http.MethodGet && r.Method != http.MethodHead }

func (p *Portal) caller(r *http.Request) netip.Addr {
	return auth.CallerAddress(r, p.opts.TrustedProxies)
}
