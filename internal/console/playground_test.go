package console_test

import (
	"encoding/json"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/browsertest"
	"graphgateway/internal/testkit/gatewaytest"
)

func (c *tab) offers(label string) {
	c.t.Helper()
	c.Await(`document.querySelector('.completions:not([hidden]) [aria-selected=true] span')?.textContent === '` + label + `'`)
}

func (c *tab) hasQuery(text string) {
	c.t.Helper()
	c.Await(`document.querySelector('[name=query]').value === ` + string(must(json.Marshal(text))))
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
	c.Enter("[name=query]", "")
	c.Mouse("[name=query]")
	c.Write("query ($n: Int) { swa")
	wantPaid(0)
	c.Press(" ", 32, browsertest.Ctrl)
	c.offers("swap")
	c.Press("ArrowDown", 40, 0)
	c.offers("swaps")
	c.Press("Enter", 13, 0)
	c.Write("(first: $n, orderD")
	c.offers("orderDirection")
	c.Press("Tab", 9, 0)
	c.offers("asc")
	c.Mouse(".completions li:nth-child(2)")
	c.Write(", where: {id_n")
	c.offers("id_not")
	c.Screenshots("completion")
	c.Press("Enter", 13, 0)
	c.Write(`"it's"}) { i`)
	c.offers("id")
	c.Press("Escape", 27, 0)
	c.Write("d } }")
	const query = `query ($n: Int) { swaps(first: $n, orderDirection: desc, where: {id_not: "it's"}) { id } }`
	c.hasQuery(query)

	c.shows("Swap_filter", "[Swap!]!")
	c.Click(".member > .id .link")
	c.shows("← Query")
	c.Enter(".explorer [type=search]", "id_not_i")
	c.shows("Swap_filter.id_not_in")

	c.Enter("[name=variables]", `{"n": }`)
	c.shows("The variables are not JSON")
	c.Click("[name=run]")
	c.Enter("[name=variables]", `{"n": 2}`)
	c.Mouse("[name=variables]")
	c.Press("Enter", 13, browsertest.Ctrl)
	c.shows(`"swaps": [`, "won")
	c.Await(`JSON.parse(document.querySelector('.answer pre').textContent).data.swaps.length === 2`)
	c.Click("[value=Schema]")
	c.shows("Swap_filter")
	wantPaid(2) // the schema once, and the query

	c.Click("[value=curl]")
	c.shows("$API_KEY", `it'\''s`, gatewaytest.SubgraphPath(network))
	c.Mouse("[name=copy]")
	c.shows("Copied")
	c.Screenshots("curl")

	c.reload("Variables")
	c.Click("[value=History]")
	c.Click("[name=restore]")
	c.hasQuery(query)
	c.Screenshots("history")
	if stored, _ := c.Eval("JSON.stringify([localStorage, sessionStorage])").(string); !strings.Contains(stored, "swaps") || strings.Contains(stored, devnet.APIKey) {
		t.Errorf("the browser stores %s", stored)
	}
	c.Click("[name=forget]")
	c.Await("localStorage.length === 0")

	c.Enter("[name=key]", strings.Repeat("0", 32))
	c.Click("[value=Schema]")
	c.shows("API key not found")
}
