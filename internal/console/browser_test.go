package console_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/browsertest"
	"graphgateway/internal/testkit/gatewaytest"
)

// They differ, since a probe's error never quotes the URL.
const (
	markup      = "<img src=x onerror=alert(1)>"
	errorMarkup = "<img src=y onerror=alert(2)>"
)

// withMarkupIndexer has the network subgraph give an indexer a URL with markup in
// it, where a server answers every probe with more.
func withMarkupIndexer(t *testing.T, network *devnet.Network, name string) func(gatewaytest.Settings) {
	indexer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, errorMarkup, http.StatusInternalServerError)
	}))
	t.Cleanup(indexer.Close)
	trusted := network.TrustedIndexers()[0]
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL = must(url.Parse(trusted.URL())) },
		ModifyResponse: func(r *http.Response) error {
			defer r.Body.Close()
			body, err := io.ReadAll(r.Body)
			body = bytes.ReplaceAll(body, []byte(network.Indexer(name).URL()), []byte(indexer.URL+"/"+markup+"/"))
			r.Body = io.NopCloser(bytes.NewReader(body))
			r.Header.Del("Content-Length")
			return err
		},
	})
	t.Cleanup(proxy.Close)
	return func(s gatewaytest.Settings) {
		s["trusted_indexers"] = []object{{"url": proxy.URL, "auth": trusted.Token()}}
	}
}

// tab shows a console on a narrow screen.
type tab struct {
	*browsertest.Tab
	t       *testing.T
	console string // its URL
}

type object = map[string]any

func openTab(t *testing.T) *tab { return &tab{Tab: browsertest.Open(t), t: t} }

func (c *tab) reload(texts ...string) {
	c.t.Helper()
	c.Eval("window.stale = true")
	c.Call("Page.reload", nil)
	c.Await("!window.stale")
	c.shows(texts...)
}

func (c *tab) shows(texts ...string) {
	c.t.Helper()
	c.AwaitText(texts...)
	if c.Eval("document.querySelectorAll('main img').length") != 0.0 {
		c.t.Errorf("markup became an element beside %q", texts)
	}
	if c.Eval("document.documentElement.scrollWidth <= innerWidth") != true {
		c.t.Errorf("the page with %q is wider than the screen", texts)
	}
}

func (c *tab) visit(page string, texts ...string) {
	c.t.Helper()
	c.Call("Page.navigate", object{"url": c.console + "/#/" + page})
	c.shows(texts...)
}

func TestConsoleInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("forger", "honest", "hostile"), NoKafka: true})
	c.console = startDev(t, network, withMarkupIndexer(t, network, "hostile")).private.URL

	c.visit("", "Traffic", "Pairs 3", "no findings")
	c.Await("document.querySelector('.chart path.line') && !document.body.textContent.includes('Hit rate')")
	c.visit("subgraphs", network.Subgraph().String()[:8], "2 of 3")
	c.visit("subgraphs/"+network.Subgraph().String(), "Versions", network.Deployment().String()[:8])
	c.visit("deployments/"+network.Deployment().String(), "Freshness", "honest", markup)
	c.visit("indexers/"+network.Indexer("hostile").ID().String(), "/"+markup+"/", errorMarkup)
	c.visit("indexers", "Usable deployments", "honest", markup)
	c.Enter("[type=search]", "onerror")
	c.Await("document.querySelectorAll('tbody tr').length === 1")

	c.visit("failover", "Background traffic")
	c.Enter("select[name=forger]", "forged")
	eventually(t, "the fault", func() bool { return network.Indexer("forger").Fault() == devnet.FaultForged })

	c.visit("query", "Variables")
	c.Click("[name=explain]")
	c.shows("nobody was paid", "picked", "in reserve", "offline")
	c.Click("[name=run]")
	c.shows("txCount", "verified", "won", "BadResponse", "Digest", " GRT")
	c.Screenshots("query")
	c.Enter("[name=target]", markup)
	c.Click("[name=run]")
	c.shows("NOT_FOUND", "subgraph not found: "+markup)
	c.Enter("[name=key]", strings.Repeat("0", 32))
	c.Click("[name=run]")
	c.shows("UNAUTHENTICATED")
}

func TestCacheInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a", "b"), NoKafka: true})
	network.SetIdle(true)
	g := startDev(t, network, func(s gatewaytest.Settings) { s["cache"] = object{"latest_seconds": 600} })
	c.console = g.private.URL
	c.visit("", "Hit rate–", "Fees saved$0")

	c.visit("query", "Variables")
	c.Click("[name=run]")
	c.shows("Cachemiss", "won")
	c.Click("[name=run]")
	c.shows("Cachehit", " s old", "verified", "No indexer was asked", "Nobody was paid")
	c.visit("", "Hit rate50%", "1 of 2", "Fees saved$0.0", "of the cost without a cache")
}

func TestRealFindingInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("wrong", "second", "third"), NoKafka: true})
	g := startDev(t, network, func(gatewaytest.Settings) {})
	c.console = g.private.URL
	c.visit("cross-checks", "No audit has a finding")

	wrong := network.Indexer("wrong")
	wrong.SetFault(devnet.FaultDropsRow)
	found := awaitFinding(t, g.public, g.private, network).Findings.Items[0]
	c.visit("", "1 deployment with an outvoted indexer")
	c.visit("subgraphs", "Serving", "has an outvoted indexer")
	c.visit("indexers/"+wrong.ID().String(), "disagrees", "has an outvoted indexer")
	c.visit("deployments/"+network.Deployment().String(), "Start block", "disagrees")
	c.Click("a.mark")
	c.shows("majority", "second", "third", found.Path, "All findings")
	c.Await(`document.querySelector('.side[data-tone=unhealthy] .voters a').textContent === 'wrong'`)

	c.visit("query", "Quorum")
	c.Click("[name=explain]")
	c.shows("has an outvoted indexer", "disagrees")
	c.Enter("[name=quorum]", "2")
	c.Click("[name=run]")
	c.shows("Agreement2 indexers", "won")
	c.Enter("[name=quorum]", "3")
	c.Click("[name=run]")
	c.shows("NO_QUORUM", "Who said what", "not asked", "No indexer was asked")
}

func TestEveryVerdictInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a", "b"), NoKafka: true})
	mux := http.NewServeMux()
	mux.Handle("/", startDev(t, network, func(gatewaytest.Settings) {}).app.Private())
	mux.Handle(crossChecksPath, everyVerdict())
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	c.console = server.URL

	c.visit("", "2 deployments disputed", "1 deployment not deterministic")
	c.visit("cross-checks", "no majority settles it", "likely in the subgraph", "has nothing here", markup, errorMarkup)
	const marks = `[...document.querySelectorAll('.side[data-tone=muted] mark')].map((mark) => mark.textContent).join()`
	if got, want := c.Eval(marks), "😀,😁,1,2,1,2"; got != want {
		t.Errorf("marked as different: %q, want %q", got, want)
	}

	network.Indexer("b").SetFault(devnet.FaultDropsRow)
	c.visit("query", "Quorum")
	c.Enter("[name=quorum]", "2")
	c.Click("[name=run]")
	c.shows("NO_QUORUM", "Who said what")
	c.Await(`new Set([...document.querySelectorAll('[data-title=Said] .id')].map((hash) => hash.title)).size === 2`)
}
