package console_test

import (
	"encoding/json"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func (c *tab) offers(label string) {
	c.t.Helper()
	c.await(`document.querySelector('.completions:not([hidden]) [aria-selected=true] span')?.textContent === '` + label + `'`)
}

func (c *tab) hasQuery(text string) {
	c.t.Helper()
	c.await(`document.querySelector('[name=query]').value === ` + string(must(json.Marshal(text))))
}

func TestPlaygroundInChromium(t *testing.T) {
	c := openTab(t)
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("only"), NoKafka: true})
	c.console = startDev(t, network, func(gatewaytest.Settings) {}).private.URL
	wantPaid := func(want int) {
		t.Helper()
		if got := len(network.Indexer("only").Receipts()); got != want {
			t.Errorf("%d queries were paid for, want %d", got, want)
		}
	}

	c.visit("query", "Variables")
	c.enter("[name=query]", "")
	c.mouse("[name=query]")
	c.write("query ($n: Int) { swa")
	wantPaid(0)
	c.press(" ", 32, ctrl)
	c.offers("swap")
	c.press("ArrowDown", 40, 0)
	c.offers("swaps")
	c.press("Enter", 13, 0)
	c.write("(first: $n, orderD")
	c.offers("orderDirection")
	c.press("Tab", 9, 0)
	c.offers("asc")
	c.mouse(".completions li:nth-child(2)")
	c.write(", where: {id_n")
	c.offers("id_not")
	c.photograph("completion")
	c.press("Enter", 13, 0)
	c.write(`"it's"}) { i`)
	c.offers("id")
	c.press("Escape", 27, 0)
	c.write("d } }")
	const query = `query ($n: Int) { swaps(first: $n, orderDirection: desc, where: {id_not: "it's"}) { id } }`
	c.hasQuery(query)

	c.shows("Swap_filter", "[Swap!]!")
	c.click(".member > .id .link")
	c.shows("← Query")
	c.enter(".explorer [type=search]", "id_not_i")
	c.shows("Swap_filter.id_not_in")

	c.enter("[name=variables]", `{"n": }`)
	c.shows("The variables are not JSON")
	c.click("[name=run]")
	c.enter("[name=variables]", `{"n": 2}`)
	c.mouse("[name=variables]")
	c.press("Enter", 13, ctrl)
	c.shows(`"swaps": [`, "won")
	c.await(`JSON.parse(document.querySelector('.answer pre').textContent).data.swaps.length === 2`)
	c.click("[value=Schema]")
	c.shows("Swap_filter")
	wantPaid(2) // the schema once, and the query

	c.click("[value=curl]")
	c.shows("$API_KEY", `it'\''s`, gatewaytest.SubgraphPath(network))
	c.mouse("[name=copy]")
	c.shows("Copied")
	c.photograph("curl")

	c.reload("Variables")
	c.click("[value=History]")
	c.click("[name=restore]")
	c.hasQuery(query)
	c.photograph("history")
	if stored, _ := c.eval("JSON.stringify([localStorage, sessionStorage])").(string); !strings.Contains(stored, "swaps") || strings.Contains(stored, devnet.APIKey) {
		t.Errorf("the browser stores %s", stored)
	}
	c.click("[name=forget]")
	c.await("localStorage.length === 0")

	c.enter("[name=key]", strings.Repeat("0", 32))
	c.click("[value=Schema]")
	c.shows("API key not found")
}
