// Package console is the private port: the network API, the web console and the
// metrics.
//
// Invariants:
//   - Without the admin token nothing shows a key, its id or name, or any text that may
//     quote a query; and nothing spends or changes anything, except what `gateway dev`
//     mounts under /dev/.
//   - With the token, recent requests show their key's id and name and their clipped
//     query. Changes are made only by the admin API, which checks the token itself.
//   - Nobody is shown a token, a URL's credentials or a receipt's signature, and a key's
//     secret appears only in the admin API's reply that makes it.
//   - The pages load nothing from elsewhere, and put what they are told into text nodes
//     only. They keep the token for the tab, and send it to this port alone.
package console

import (
	"embed"
	"encoding/json"
	"io/fs"
	"net/http"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/answers"
	"graphgateway/internal/crosscheck"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/webui"
	"graphgateway/internal/standing"
)

//go:embed assets
var assets embed.FS

// policy lets scripts connect anywhere, since the user names the public port.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' http: https:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Routes is a handler that can list its patterns, as http.ServeMux spells them.
type Routes interface {
	http.Handler
	Patterns() []string
}

// Options are a Console's parts.
type Options struct {
	Dispatcher *dispatch.Dispatcher
	Book       *standing.Book
	Snapshot   func() *discovery.Snapshot
	// Names returns the aliases and followed names of each deployment.
	Names       func() map[graph.DeploymentID][]string
	Metrics     http.Handler
	CrossChecks func() crosscheck.Report
	AuditShare  float64 // the config's cross_check.budget_share
	// Cache is nil if there is none.
	Cache func() answers.Totals
	// Backlog is that of the Kafka export, or nil if there is none.
	Backlog func() (bytes int64, age time.Duration)
	// NotReady returns what the gateway lacks to serve queries, or "".
	NotReady   func() string
	PublicPort func() int
	PublicTLS  bool
	Name       string
	// Admin serves /admin/, and is nil without an admin token.
	Admin Routes
	// IsAdmin says whether a request has the admin token. It is nil if there is none.
	IsAdmin func(*http.Request) bool
	// Dev is set by `gateway dev` alone.
	Dev Routes
}

// Console is the private port's handler. Run keeps its charts' history.
type Console struct {
	router
	opts      Options
	startedAt time.Time
	history   *history
}

// New returns a Console.
func New(opts Options) *Console {
	c := &Console{opts: opts, startedAt: time.Now(), history: newHistory()}
	c.handle("GET /{$}", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serveAsset(w, r, "index.html") }))
	c.handle("GET /assets/{file}", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serveAsset(w, r, r.PathValue("file")) }))
	c.handle("GET /metrics", opts.Metrics)
	c.handle("GET /console/live", endpoint(c.live))
	c.handle("GET /console/requests", endpoint(c.requests))
	c.handle("GET /console/traces/{id}", endpoint(c.trace))
	c.handle("GET /console/cross-checks", endpoint(c.crossChecks))
	c.mount(newNetwork(&network{book: opts.Book, snapshot: opts.Snapshot, names: opts.Names}))
	if opts.Admin != nil {
		c.mount(opts.Admin)
	}
	if opts.Dev != nil {
		c.mount(opts.Dev)
	}
	return c
}

func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Referrer-Policy", "no-referrer")
	c.router.ServeHTTP(w, r)
}

func serveAsset(w http.ResponseWriter, r *http.Request, name string) {
	own, _ := fs.Sub(assets, "assets") // the name is valid
	webui.Serve(w, r, own, name)
}

// liveView is the gateway's own state, and what its charts show.
type liveView struct {
	Name       string    `json:"name"`
	NotReady   string    `json:"not_ready,omitempty"`
	Dev        bool      `json:"dev"`
	Exports    bool      `json:"exports"`
	PublicPort int       `json:"public_port"`
	PublicTLS  bool      `json:"public_tls"`
	StartedAt  time.Time `json:"started_at"`
	Now        time.Time `json:"now"`

	Answered uint64                  `json:"answered"`
	Failed   uint64                  `json:"failed"`
	FeesUSD  float64                 `json:"fees_usd"`
	Failures map[graph.Reason]uint64 `json:"indexer_failures"`
	// IndexerNames are those of own indexers and partners.
	IndexerNames map[graph.IndexerID]string `json:"indexer_names"`

	Admin  *adminView `json:"admin,omitempty"` // nil without an admin_token
	Cache  *cacheView `json:"cache,omitempty"`
	Series *series    `json:"history,omitempty"`
}

type adminView struct {
	Authorized bool `json:"authorized"` // whether this request had the token
}

// cacheView is answers.Totals.
type cacheView struct {
	Hits     uint64  `json:"hits"`
	Merged   uint64  `json:"merged"`
	Misses   uint64  `json:"misses"`
	Bypassed uint64  `json:"bypassed"`
	SavedUSD float64 `json:"saved_usd"`
	Bytes    int64   `json:"bytes"`
}

func (c *Console) live(r *http.Request) (liveView, *problem) {
	totals := c.opts.Dispatcher.Totals()
	view := liveView{
		Name: c.opts.Name, NotReady: c.opts.NotReady(), Dev: c.opts.Dev != nil, Exports: c.opts.Backlog != nil,
		PublicPort: c.opts.PublicPort(), PublicTLS: c.opts.PublicTLS, StartedAt: c.startedAt.UTC(), Now: time.Now().UTC(),
		Answered: totals.Answered, Failed: totals.Failed, FeesUSD: totals.FeesUSD, Failures: totals.Failures,
	}
	view.IndexerNames = map[graph.IndexerID]string{}
	if snapshot := c.opts.Snapshot(); snapshot != nil {
		for indexer := range snapshot.Indexers() {
			if indexer.Unpaid() {
				view.IndexerNames[indexer.ID] = indexer.Name
			}
		}
	}
	if c.opts.IsAdmin != nil {
		view.Admin = &adminView{c.isAdmin(r)}
	}
	if c.opts.Cache != nil {
		view.Cache = new(cacheView(c.opts.Cache()))
	}
	if span := r.URL.Query().Get("history"); span != "" {
		if view.Series = c.history.series(span); view.Series == nil {
			return view, badRequest("history must be 10m, 2h or 24h")
		}
	}
	return view, nil
}

// router is a ServeMux that remembers its patterns.
type router struct {
	mux      http.ServeMux
	patterns []string
}

func (r *router) handle(pattern string, handler http.Handler) {
	r.patterns = append(r.patterns, pattern)
	r.mux.Handle(pattern, handler)
}

func (r *router) mount(routes Routes) {
	for _, pattern := range routes.Patterns() {
		r.handle(pattern, routes)
	}
}

// Patterns lists the routes.
func (r *router) Patterns() []string { return r.patterns }

func (r *router) ServeHTTP(w http.ResponseWriter, request *http.Request) { r.mux.ServeHTTP(w, request) }

// problem is why a request gets no answer.
type problem struct {
	status  int
	Message string `json:"error"`
}

func badRequest(message string) *problem { return &problem{http.StatusBadRequest, message} }
func notFound(message string) *problem   { return &problem{http.StatusNotFound, message} }

// endpoint renders what answer returns as JSON.
func endpoint[T any](answer func(*http.Request) (T, *problem)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		view, failure := answer(r)
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		if failure == nil {
			_ = json.NewEncoder(w).Encode(view) // fails only if the client has left
			return
		}
		if failure.status == http.StatusTooManyRequests || failure.status == http.StatusServiceUnavailable {
			w.Header().Set("Retry-After", "1")
		}
		w.WriteHeader(failure.status)
		_ = json.NewEncoder(w).Encode(failure)
	}
}
