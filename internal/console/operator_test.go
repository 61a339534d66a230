package console_test

import (
	"encoding/csv"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func (c *tab) unlock(token string) {
	c.t.Helper()
	c.Enter("[name=token]", token)
	c.Click("[name=unlock]")
}

func (c *tab) lacks(text string) {
	c.t.Helper()
	if page, _ := c.Eval("document.documentElement.outerHTML").(string); strings.Contains(page, text) {
		c.t.Errorf("the page holds %s", text)
	}
}

// confirm submits the open dialog, and waits until it has gone.
func (c *tab) confirm() {
	c.t.Helper()
	c.Await("(window.confirmed = document.querySelector('dialog')).querySelector('[name=confirm]').click() ?? true")
	c.Await("!window.confirmed.isConnected")
}

// takeSecret reads a new secret, and closes its dialog.
func (c *tab) takeSecret() string {
	c.t.Helper()
	c.Await("document.querySelector('.secret')")
	secret, _ := c.Eval("document.querySelector('.secret').textContent").(string)
	c.confirm()
	c.lacks(secret)
	return secret
}

func TestRequestsInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a", "b"), NoKafka: true})
	g := startDev(t, network, func(s gatewaytest.Settings) { withNamedKeys(network, s) })
	c.console = g.private.URL
	path := gatewaytest.SubgraphPath(network)
	g.public.Post(t, path, "{ hush "+markup)
	g.public.Post(t, path, devnet.Query, "Authorization", "")
	for _, indexer := range network.Indexers() {
		indexer.SetFault(devnet.Fault5xx)
	}
	g.public.Post(t, path, devnet.Query, "x-request-id", errorMarkup, "traceparent", traceParent)

	c.visit("requests", "BAD_INDEXERS", "BAD_QUERY", "UNAUTHENTICATED", "only with the admin token")
	c.lacks("hush")
	c.Screenshots("requests")
	c.Click("[data-fate=failed] a")
	c.shows("The dashed line", "BadResponse(")
	c.lacks("txCount")
	c.unlock("not the token")
	c.shows("not this gateway’s admin_token")
	c.unlock(adminToken)
	c.shows("hush name", "txCount", "BadResponse(502)", errorMarkup)
	c.Screenshots("request")

	c.visit("requests", "missing authorization header", "hush-id")
	c.Click("[data-fate=refused] tr:last-child a")
	c.shows("{ hush ")
	c.Enter("[name=id]", traceID)
	c.Click("[name=look-up]")
	c.shows(traceParent)
	c.visit("requests/100%", "remembers no finished request")

	c.visit("keys", "This gateway has no store")
	c.visit("usage", "Usage", "This gateway has no store")
	c.Click("[name=forget-token]")
	c.shows("needs the admin token")
	c.Await("sessionStorage.length + localStorage.length === 0")
	c.Screenshots("locked")

	c.console = startDev(t, network, func(gatewaytest.Settings) {}).private.URL
	c.visit("blocks", "This gateway has no admin token")
}

func TestKeysUsageAndBlocksInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("only"), NoKafka: true})
	g := startDev(t, network, func(s gatewaytest.Settings) { s["admin_token"], s["store"] = adminToken, "embedded" })
	c.console = g.private.URL
	awaitCode := func(key, want string) {
		t.Helper()
		eventually(t, "the code "+want, func() bool {
			failure := g.public.Post(t, gatewaytest.SubgraphPath(network), devnet.Query, "Authorization", "Bearer "+key).Failure()
			return failure == nil && want == "" || failure != nil && failure.Extensions.Code == want
		})
	}

	c.visit("keys", "needs the admin token")
	c.unlock(adminToken)
	c.shows("no keys in the store")
	c.Click("[name=create]")
	c.Enter("[name=name]", markup)
	c.Enter("[name=customer]", "acme")
	c.Enter("[name=monthly_queries]", "5000")
	c.Enter("[name=subgraphs]", "not-an-id")
	c.Click("[name=confirm]")
	c.Await("document.querySelector('dialog .notice')?.textContent.includes('subgraphs')")
	c.Screenshots("new-key")
	c.Enter("[name=subgraphs]", network.Subgraph().String())
	c.confirm()
	first := c.takeSecret()
	c.shows(markup, "acme", "5,000 a month", "1 subgraph")
	awaitCode(first, "")

	c.Click("[name=edit]")
	c.Enter("[name=monthly_queries]", "")
	c.Enter("[name=rate_limit_per_second]", "250")
	c.Enter("[name=monotonic]", "true")
	c.confirm()
	c.shows("250 a second", "monotonic", "1 subgraph")
	c.lacks("5,000 a month")

	c.Click("[name=rotate]")
	c.Enter("[name=overlap]", "3600")
	c.confirm()
	second := c.takeSecret()
	c.shows("old secret works until")
	c.Screenshots("keys")
	awaitCode(first, "")
	awaitCode(second, "")

	eventually(t, "the usage", func() bool {
		return strings.Contains(string(g.private.Do(t, http.MethodGet, "/admin/usage", "", "Authorization", "Bearer "+adminToken).Body), `"queries":3`)
	})
	c.visit("usage?by=key", "Answered3", "By key", markup)
	c.Screenshots("usage")
	downloads := t.TempDir()
	c.Call("Page.setDownloadBehavior", object{"behavior": "allow", "downloadPath": downloads})
	c.Click("[name=csv]")
	var files []string
	eventually(t, "the download", func() bool {
		files = must(filepath.Glob(filepath.Join(downloads, "usage-*.csv")))
		return len(files) == 1
	})
	rows := must(csv.NewReader(strings.NewReader(string(must(os.ReadFile(files[0]))))).ReadAll())
	if len(rows) != 2 || !strings.HasSuffix(rows[1][1], markup) || !slices.Contains(rows[1], "3") {
		t.Errorf("the CSV has %q", rows)
	}
	c.Enter("[name=by]", "deployment")
	c.Click("[name=show]")
	c.shows("By deployment", network.Deployment().String()[:8])
	c.visit("usage?from=2020-01-01&to=2020-01-31", "No queries in this period")

	c.visit("blocks", "blocks no indexer")
	c.Click("[name=create]")
	c.Enter("[name=indexer]", network.Indexer("only").ID().String())
	c.Enter("[name=reason]", errorMarkup)
	c.Enter("[name=seconds]", "3600")
	c.confirm()
	c.shows("only", "All", errorMarkup)
	c.Screenshots("blocks")
	awaitCode(second, "BAD_INDEXERS")
	c.Click("[name=remove]")
	c.confirm()
	c.shows("blocks no indexer")
	awaitCode(second, "")

	c.visit("keys", markup)
	c.Click("[name=revoke]")
	c.confirm()
	c.shows("revoked")
	awaitCode(second, "UNAUTHENTICATED")

	c.Eval("sessionStorage.setItem(sessionStorage.key(0), 'an older token')")
	c.reload("no longer takes the token")
}
