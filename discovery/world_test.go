package discovery

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

type object = map[string]any

// world is a small network behind an http.RoundTripper, for the replies that the
// local network is too well-behaved to give. Change it only through edit.
type world struct {
	mu          sync.Mutex
	block       uint64
	lag         time.Duration
	subgraphs   []fakeSubgraph
	allocations []fakeAllocation
	manifests   map[graph.DeploymentID]any // in place of the default
	indexers    map[string]*fakeIndexer    // by host
	hooks       map[string]hook            // by host
	served      map[string]object          // the last row of each id
	calls       []call
	logs        bytes.Buffer
}

// hook may answer a call in the world's place. It returns nil, nil not to.
type hook func(call) (*http.Response, error)

type call struct {
	ctx                     context.Context
	host, path, query, auth string
	size                    int
	at                      time.Time
}

type fakeSubgraph struct {
	id       string
	versions []graph.DeploymentID // oldest first
}

type fakeAllocation struct {
	id         string
	indexer    *fakeIndexer
	deployment graph.DeploymentID
	tokens     string
	legacy     bool
}

type fakeIndexer struct {
	id                   graph.IndexerID
	host                 string
	url                  any
	version, nodeVersion string
	latest               uint64
	model                string
	rows                 map[graph.DeploymentID]any // in place of the default status
	pois                 map[poiKey]graph.Hash
}

func dep(n int) graph.DeploymentID {
	return graph.DeploymentID(graph.Keccak256(fmt.Append(nil, "d", n)))
}
func sub(n int) graph.SubgraphID { return graph.SubgraphID(graph.Keccak256(fmt.Append(nil, "s", n))) }

func deps(n int) (ids []graph.DeploymentID) {
	for i := range n {
		ids = append(ids, dep(i))
	}
	return ids
}

// newWorld has subgraph 0, whose one version is deployment 0.
func newWorld() *world {
	w := &world{block: 100, manifests: map[graph.DeploymentID]any{}, indexers: map[string]*fakeIndexer{}, hooks: map[string]hook{}, served: map[string]object{}}
	w.publish(0, dep(0))
	return w
}

func (w *world) edit(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) setHook(host string, h hook) { w.edit(func() { w.hooks[host] = h }) }

func (w *world) publish(n int, versions ...graph.DeploymentID) {
	w.subgraphs = append(w.subgraphs, fakeSubgraph{sub(n).String(), versions})
}

func (w *world) addIndexer(host string, on ...graph.DeploymentID) *fakeIndexer {
	hash := graph.Keccak256([]byte(host))
	x := &fakeIndexer{
		id: graph.IndexerID(hash[:20]), host: host, url: "http://" + host + "/", version: "2.2.1", nodeVersion: "0.44.0",
		latest: 1000, rows: map[graph.DeploymentID]any{}, pois: map[poiKey]graph.Hash{},
	}
	w.indexers[host] = x
	for _, id := range on {
		w.allocate(x, id, "100")
	}
	return x
}

func (w *world) allocate(x *fakeIndexer, on graph.DeploymentID, tokens string) graph.AllocationID {
	w.block++
	hash := graph.Keccak256(fmt.Append(nil, "a", w.block))
	id := graph.AllocationID(hash[:20])
	w.allocations = append(w.allocations, fakeAllocation{id.String(), x, on, tokens, false})
	return id
}

func (w *world) allocateLegacy(x *fakeIndexer, on graph.DeploymentID, tokens string) graph.AllocationID {
	id := w.allocate(x, on, tokens)
	w.allocations[len(w.allocations)-1].legacy = true
	return id
}

func (w *world) closeAllocations(x *fakeIndexer) {
	w.block++
	w.allocations = slices.DeleteFunc(w.allocations, func(a fakeAllocation) bool { return a.indexer == x })
}

// seen returns the calls to host whose path and query hold part.
func (w *world) seen(host, part string) (calls []call) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, c := range w.calls {
		if c.host == host && strings.Contains(c.path+" "+c.query, part) {
			calls = append(calls, c)
		}
	}
	return calls
}

func (w *world) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logs.Write(line)
}

func (w *world) logged() (text string) {
	w.edit(func() { text = w.logs.String() })
	return text
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	c := call{ctx: r.Context(), host: r.URL.Host, path: r.URL.Path, auth: r.Header.Get("Authorization"), at: time.Now()}
	if r.Body != nil {
		body, _ := io.ReadAll(r.Body)
		var request struct{ Query string }
		_ = json.Unmarshal(body, &request) // a GET has none
		c.query, c.size = request.Query, len(body)
	}
	var h hook
	w.edit(func() { w.calls, h = append(w.calls, c), w.hooks[c.host] })
	if h != nil {
		if response, err := h(c); response != nil || err != nil {
			return response, err
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if x := w.indexers[c.host]; x != nil {
		return x.answer(c), nil
	}
	if strings.HasPrefix(c.host, "trusted") {
		return reply(http.StatusOK, envelope(w.answer(c.query))), nil
	}
	return refuse(c)
}

func encode(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

func envelope(body string) string { return encode(object{"graphQLResponse": body, "attestation": nil}) }

func reply(code int, body string) *http.Response { return stream(code, strings.NewReader(body)) }

func stream(code int, body io.Reader) *http.Response {
	return &http.Response{StatusCode: code, Body: io.NopCloser(body)}
}

func refuse(call) (*http.Response, error) { return nil, errors.New("connection refused") }

func hang(c call) (*http.Response, error) {
	<-c.ctx.Done()
	return nil, c.ctx.Err()
}

func always(code int, body string) hook {
	return func(call) (*http.Response, error) { return reply(code, body), nil }
}

// when applies h to the calls whose path and query hold part.
func when(part string, h hook) hook {
	return func(c call) (*http.Response, error) {
		if strings.Contains(c.path+" "+c.query, part) {
			return h(c)
		}
		return nil, nil
	}
}

func slow(delay time.Duration) hook {
	return func(c call) (*http.Response, error) {
		clock.Sleep(c.ctx, delay)
		return nil, c.ctx.Err()
	}
}

func argument(query, pattern string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(query); match != nil {
		return match[1]
	}
	return ""
}

func number(query, pattern string) int {
	n, _ := strconv.Atoi(argument(query, pattern))
	return n
}

// after returns the page of items that follows an id.
func after[T any](items []T, id func(T) string, query string) []T {
	order := func(a, b T) int { return cmp.Compare(id(a), id(b)) }
	if !slices.IsSortedFunc(items, order) {
		slices.SortFunc(items, order)
	}
	last := argument(query, `id_gt: "(\w*)"`)
	return items[sort.Search(len(items), func(i int) bool { return id(items[i]) > last }):]
}

// gone returns the rows with a field that were once served and are not among rows, marked as ended.
// The world tells everything else as changed too, which a reader must be able to take.
func (w *world) gone(query string, rows []object, field string, ended any) []object {
	for _, row := range rows {
		w.served[fmt.Sprint(row["id"])] = row
	}
	if !strings.Contains(query, "_change_block") || !strings.Contains(query, `id_gt: ""`) || len(rows) >= number(query, `first: (\d+)`) {
		return rows
	}
	for id, old := range w.served {
		if old[field] != nil && !slices.ContainsFunc(rows, func(row object) bool { return row["id"] == id }) {
			old[field] = ended
			rows = append(rows, old)
		}
	}
	return rows
}

func (w *world) answer(query string) string {
	hash := graph.Keccak256(fmt.Append(nil, w.block)).String()
	meta := object{"number": w.block, "hash": hash, "timestamp": time.Now().Add(-w.lag).Unix()}
	data, rows, first := object{"_meta": object{"block": meta}}, []object{}, number(query, `first: (\d+)`)
	if strings.Contains(query, "indexers(") || strings.Contains(query, "Manifests(") {
		return encode(object{"data": data})
	}
	if strings.Contains(query, "allocations(") {
		only := argument(query, `indexer: "(\w+)"`)
		for _, a := range after(w.allocations, func(a fakeAllocation) string { return a.id }, query) {
			if len(rows) < first && (only == "" || only == a.indexer.id.String()) {
				rows = append(rows, object{
					"id": a.id, "status": "Active", "allocatedTokens": a.tokens, "subgraphDeployment": w.deployment(a.deployment),
					"indexer": object{"id": a.indexer.id, "url": a.indexer.url, "stakedTokens": "100000000000000000000000"},
				})
				if strings.Contains(query, "isLegacy") {
					rows[len(rows)-1]["isLegacy"] = a.legacy
				}
			}
		}
		data["allocations"] = w.gone(query, rows, "status", "Closed")
		return encode(object{"data": data})
	}
	only, limit := argument(query, `\{id: "(\w+)"`), number(query, `versions\(first: (\d+)`)
	below := cmp.Or(number(query, `version_lt: (\d+)`), 1<<30)
	for _, s := range after(w.subgraphs, func(s fakeSubgraph) string { return s.id }, query) {
		if len(rows) < first && (only == "" || only == s.id) {
			versions := []object{}
			for v := min(len(s.versions), below-1); v > 0 && len(versions) < limit; v-- {
				versions = append(versions, object{"version": v, "subgraphDeployment": w.deployment(s.versions[v-1])})
			}
			rows = append(rows, object{"id": s.id, "active": true, "versions": versions})
		}
	}
	data["subgraphs"] = w.gone(query, rows, "active", false)
	return encode(object{"data": data})
}

func (w *world) deployment(id graph.DeploymentID) object {
	manifest, set := w.manifests[id]
	if !set {
		manifest = object{"network": "mainnet", "startBlock": "7"}
	}
	return object{"ipfsHash": id, "manifest": manifest}
}

func statusOf(id graph.DeploymentID, latest any, changes object) object {
	row := object{"subgraph": id, "health": "healthy", "paused": false, "chains": []object{{
		"network": "mainnet", "chainHeadBlock": object{"number": "1005"},
		"latestBlock": object{"number": latest}, "earliestBlock": object{"number": "7"},
	}}}
	for key, value := range changes {
		row[key] = value
	}
	return row
}

var mentioned = regexp.MustCompile(`"(Qm\w+)"(?:,blockNumber:(\d+))?`)

func (x *fakeIndexer) answer(c call) *http.Response {
	if c.path == "/version" {
		return reply(http.StatusOK, encode(object{"version": x.version}))
	}
	field, asked, rows := argument(c.query, `^\{ ?(\w+)`), mentioned.FindAllStringSubmatch(c.query, -1), []any{}
	if c.path == "/status" && c.size > 4096 {
		return reply(http.StatusBadRequest, `{"message":"Invalid status query: too large"}`)
	}
	if field == "version" {
		return reply(http.StatusOK, encode(object{"data": object{"version": object{"version": x.nodeVersion}}}))
	}
	for _, match := range asked {
		id, _ := graph.ParseDeploymentID(match[1])
		block, _ := strconv.ParseUint(match[2], 10, 64)
		switch field {
		case "indexingStatuses":
			row, set := x.rows[id]
			if !set {
				row = statusOf(id, fmt.Sprint(x.latest), nil)
			}
			rows = append(rows, row)
		case "costModels":
			if len(asked) > 200 {
				return reply(http.StatusOK, `{"errors":[{"message":"Batch size exceeds maximum allowed (200)"}]}`)
			}
			if x.model != "" {
				rows = append(rows, object{"deployment": id, "model": x.model, "variables": nil})
			}
		case "publicProofsOfIndexing":
			poi, known := x.pois[poiKey{id, block}]
			if !known || len(asked) > 10 {
				return reply(http.StatusOK, `{"errors":[{"message":"Null value resolved for non-null field"}]}`)
			}
			rows = append(rows, object{"deployment": id, "proofOfIndexing": poi, "block": object{"number": match[2]}})
		}
	}
	return reply(http.StatusOK, encode(object{"data": object{field: rows}}))
}

func mustURL(text string) *url.URL {
	u, err := url.Parse(text)
	if err != nil {
		panic(err)
	}
	return u
}

func (w *world) options() Options {
	client := &http.Client{Transport: w}
	return Options{
		TrustedIndexers: []TrustedIndexer{
			{mustURL("http://trusted-a/network"), "token-a"}, {mustURL("http://trusted-b/network"), "token-b"},
		},
		IndexerClient: client, TrustedClient: client,
		Logger: slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
}

// run starts runner in a synctest bubble, and lets it do all it can in no time.
func run(t *testing.T, runner func(context.Context) error) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- runner(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Run: %v", err)
		}
	})
	t.Cleanup(stop)
	synctest.Wait()
	return stop
}

func mustNew(t testing.TB, opts Options) *Service {
	t.Helper()
	s, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func start(t *testing.T, opts Options) *Service {
	t.Helper()
	s := mustNew(t, opts)
	run(t, s.Run)
	return s
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// bubble runs a test on fake time, with a new world.
func bubble(t *testing.T, test func(*testing.T, *world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, newWorld()) })
}

func pairOf(t *testing.T, s *Service, indexer graph.IndexerID, on graph.DeploymentID) *Indexing {
	t.Helper()
	snapshot := s.Snapshot()
	if snapshot == nil {
		t.Fatal("there is no snapshot")
	}
	x := snapshot.indexing(on, indexer)
	if x == nil {
		t.Fatalf("%v does not offer %v", indexer, on)
	}
	return x
}

// wantPair checks a pair's exclusion as clients see it; "" is usable.
func wantPair(t *testing.T, s *Service, indexer graph.IndexerID, on graph.DeploymentID, want string) *Indexing {
	t.Helper()
	x, got := pairOf(t, s, indexer, on), ""
	if x.Excluded != nil {
		got = x.Excluded.Error()
	}
	if got != want {
		t.Errorf("exclusion = %q, want %q (probe error %q)", got, want, x.Indexer.ProbeError)
	}
	return x
}

const (
	usable       = ""
	offline      = "Unavailable(no status: indexer not available)"
	initializing = "Unavailable(no status: not probed yet)"
	noProgress   = "Unavailable(no status: failed to get indexing progress)"
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func sameList[T comparable](t *testing.T, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("%q is not in %q", part, text)
	}
}
