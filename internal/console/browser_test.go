package console_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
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
	*chromium
	console string // its URL
}

func openTab(t *testing.T) *tab {
	program := os.Getenv("GATEWAY_TEST_CHROMIUM")
	if program == "" {
		t.Skip("set GATEWAY_TEST_CHROMIUM to the browser's command, such as chromium")
	}
	c := startChromium(t, program)
	c.call("Emulation.setFocusEmulationEnabled", object{"enabled": true})
	c.resize(narrow, 700)
	t.Cleanup(func() {
		for _, complaint := range c.complaints {
			t.Error(complaint)
		}
	})
	return &tab{chromium: c}
}

const narrow, wide = 375, 1280

func (c *chromium) resize(width, height any) {
	c.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

// photograph saves the page, wide and narrow, light and dark, in the folder GATEWAY_TEST_SCREENSHOTS.
func (c *tab) photograph(name string) {
	folder := os.Getenv("GATEWAY_TEST_SCREENSHOTS")
	if folder == "" {
		return
	}
	defer c.resize(narrow, 700)
	for _, width := range []int{wide, narrow} {
		c.resize(width, 700)
		c.resize(width, c.eval("document.documentElement.scrollHeight"))
		for _, scheme := range []string{"dark", "light"} {
			c.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
			file := filepath.Join(folder, fmt.Sprintf("%s-%d-%s.png", name, width, scheme))
			if err := os.WriteFile(file, c.call("Page.captureScreenshot", nil).Data, 0o600); err != nil {
				c.t.Fatal(err)
			}
		}
	}
}

func (c *tab) reload(texts ...string) {
	c.t.Helper()
	c.eval("window.stale = true")
	c.call("Page.reload", nil)
	c.await("!window.stale")
	c.shows(texts...)
}

func (c *tab) shows(texts ...string) {
	c.t.Helper()
	c.awaitText(texts...)
	if c.eval("document.querySelectorAll('main img').length") != 0.0 {
		c.t.Errorf("markup became an element beside %q", texts)
	}
	if c.eval("document.documentElement.scrollWidth <= innerWidth") != true {
		c.t.Errorf("the page with %q is wider than the screen", texts)
	}
}

func (c *tab) visit(page string, texts ...string) {
	c.t.Helper()
	c.call("Page.navigate", object{"url": c.console + "/#/" + page})
	c.shows(texts...)
}

func TestConsoleInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("forger", "honest", "hostile"), NoKafka: true})
	c.console = startDev(t, network, withMarkupIndexer(t, network, "hostile")).private.URL

	c.visit("", "Traffic", "Pairs 3", "no findings")
	c.await("document.querySelector('.chart path.line') && !document.body.textContent.includes('Hit rate')")
	c.visit("subgraphs", network.Subgraph().String()[:8], "2 of 3")
	c.visit("subgraphs/"+network.Subgraph().String(), "Versions", network.Deployment().String()[:8])
	c.visit("deployments/"+network.Deployment().String(), "Freshness", "honest", markup)
	c.visit("indexers/"+network.Indexer("hostile").ID().String(), "/"+markup+"/", errorMarkup)
	c.visit("indexers", "Usable deployments", "honest", markup)
	c.enter("[type=search]", "onerror")
	c.await("document.querySelectorAll('tbody tr').length === 1")

	c.visit("failover", "Background traffic")
	c.enter("select[name=forger]", "forged")
	eventually(t, "the fault", func() bool { return network.Indexer("forger").Fault() == devnet.FaultForged })

	c.visit("query", "Variables")
	c.click("[name=explain]")
	c.shows("nobody was paid", "picked", "in reserve", "offline")
	c.click("[name=run]")
	c.shows("txCount", "verified", "won", "BadResponse", "Digest", " GRT")
	c.photograph("query")
	c.enter("[name=target]", markup)
	c.click("[name=run]")
	c.shows("NOT_FOUND", "subgraph not found: "+markup)
	c.enter("[name=key]", strings.Repeat("0", 32))
	c.click("[name=run]")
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
	c.click("[name=run]")
	c.shows("Cachemiss", "won")
	c.click("[name=run]")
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
	c.click("a.mark")
	c.shows("majority", "second", "third", found.Path, "All findings")
	c.await(`document.querySelector('.side[data-tone=unhealthy] .voters a').textContent === 'wrong'`)

	c.visit("query", "Quorum")
	c.click("[name=explain]")
	c.shows("has an outvoted indexer", "disagrees")
	c.enter("[name=quorum]", "2")
	c.click("[name=run]")
	c.shows("Agreement2 indexers", "won")
	c.enter("[name=quorum]", "3")
	c.click("[name=run]")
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
	if got, want := c.eval(marks), "😀,😁,1,2,1,2"; got != want {
		t.Errorf("marked as different: %q, want %q", got, want)
	}

	network.Indexer("b").SetFault(devnet.FaultDropsRow)
	c.visit("query", "Quorum")
	c.enter("[name=quorum]", "2")
	c.click("[name=run]")
	c.shows("NO_QUORUM", "Who said what")
	c.await(`new Set([...document.querySelectorAll('[data-title=Said] .id')].map((hash) => hash.title)).size === 2`)
}
