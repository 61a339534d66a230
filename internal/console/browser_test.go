package console_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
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

func TestConsoleInChromium(t *testing.T) {
	program := os.Getenv("GATEWAY_TEST_CHROMIUM")
	if program == "" {
		t.Skip("set GATEWAY_TEST_CHROMIUM to the browser's command, such as chromium")
	}
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("forger", "honest", "hostile"), NoKafka: true})
	g := startDev(t, network, withMarkupIndexer(t, network, "hostile"))
	c := startChromium(t, program)
	c.call("Emulation.setDeviceMetricsOverride", object{"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": false})
	shows := func(texts ...string) {
		t.Helper()
		c.awaitText(texts...)
		if c.eval("document.querySelectorAll('main img').length") != 0.0 {
			t.Errorf("markup became an element beside %q", texts)
		}
		if c.eval("document.documentElement.scrollWidth <= innerWidth") != true {
			t.Errorf("the page with %q is wider than the screen", texts)
		}
	}
	visit := func(page string, texts ...string) {
		t.Helper()
		c.call("Page.navigate", object{"url": g.private.URL + "/#/" + page})
		shows(texts...)
	}

	visit("", "Traffic", "Pairs 3")
	c.await("document.querySelector('.chart path.line')")
	visit("subgraphs", network.Subgraph().String()[:8], "2 of 3")
	visit("subgraphs/"+network.Subgraph().String(), "Versions", network.Deployment().String()[:8])
	visit("deployments/"+network.Deployment().String(), "Freshness", "honest", markup)
	visit("indexers/"+network.Indexer("hostile").ID().String(), "/"+markup+"/", errorMarkup)
	visit("indexers", "Usable deployments", "honest", markup)
	c.enter("[type=search]", "onerror")
	c.await("document.querySelectorAll('tbody tr').length === 1")

	visit("failover", "Background traffic")
	c.enter("select[name=forger]", "forged")
	eventually(t, "the fault", func() bool { return network.Indexer("forger").Fault() == devnet.FaultForged })

	visit("query", "Variables")
	c.click("[name=explain]")
	shows("nobody was paid", "picked", "in reserve", "offline")
	c.click("[name=run]")
	shows("txCount", "verified", "won", "BadResponse", "Digest", " GRT")
	c.enter("[name=target]", markup)
	c.click("[name=run]")
	shows("NOT_FOUND", "subgraph not found: "+markup)
	c.enter("[name=key]", strings.Repeat("0", 32))
	c.click("[name=run]")
	shows("UNAUTHENTICATED")

	for _, complaint := range c.complaints {
		t.Error(complaint)
	}
}
