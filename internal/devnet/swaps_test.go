package devnet

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

func TestQueriesAreExecuted(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		for query, data := range map[string]string{
			`{tokens(first: 2, skip: 1) {symbol __typename}}`:                                         `{"tokens":[{"symbol":"WETH","__typename":"Token"},{"symbol":"USDC","__typename":"Token"}]}`,
			`{t: tokens(first: 2, orderBy: priceUSD, orderDirection: desc) {priceUSD}}`:               `{"t":[{"priceUSD":"90000"},{"priceUSD":"3000"}]}`,
			`{t: tokens(where: {priceUSD_gte: 8, priceUSD_lt: "3000", name_contains: "U"}) {symbol}}`: `{"t":[{"symbol":"UNI"}]}`,
			`{t: tokens(where: {or: [{decimals: 6}, {symbol_in: ["ARB"]}]}) {symbol}}`:                `{"t":[{"symbol":"USDC"},{"symbol":"ARB"}]}`,
			`{t: tokens(where: {swaps_: {blockNumber: 999999}}) {symbol}}`:                            `{"t":[{"symbol":"ARB"}]}`,
			`{t: tokens(where: {id_in: ["` + tokenID(3) + `"]}) {symbol}}`:                            `{"t":[{"symbol":"WBTC"}]}`,
			`{a: token(id: "` + tokenID(0) + `") {symbol} b: token(id: "0x") {symbol}}`:               `{"a":{"symbol":"GRT"},"b":null}`,
			`{s: swaps(first: 1, orderDirection: desc) {blockNumber tokenIn {symbol}}}`:               `{"s":[{"blockNumber":"1000000","tokenIn":{"symbol":"GRT"}}]}`,
			`{s: swaps(block: {number: 1001}) {blockNumber}}`:                                         `{"s":[{"blockNumber":"1000"},{"blockNumber":"1001"}]}`,
			`{t: tokens(first: 2, block: {number: 1008}) {txCount}}`:                                  `{"t":[{"txCount":"2"},{"txCount":"1"}]}`,
			`{_meta(block: {hash: "` + h.Block(5000).Hash.String() + `"}) {block {number}}}`:          `{"_meta":{"block":{"number":5000}}}`,
			`{_meta(block: {number_gte: 7}) {block {number}}}`:                                        `{"_meta":{"block":{"number":1000000}}}`,
			`{__type(name: "OrderDirection") {kind enumValues {name}}}`:                               `{"__type":{"kind":"ENUM","enumValues":[{"name":"asc"},{"name":"desc"}]}}`,
			`query($n: Int = 1, $no: Boolean = false) {...F tokens(first: $n) {name @include(if: $no) decimals @skip(if: $no)}}
				fragment F on Query {tokens(first: $n) {... {symbol}}}`: `{"tokens":[{"symbol":"GRT","decimals":18}]}`,
		} {
			want(t, query, h.ask(i, query).GraphQLResponse, `{"data":`+data+`}`)
		}
	})
}

func TestErrorsAreGraphNodes(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{History: 100}), func(t *testing.T, h *harness, i *Indexer) {
		check := func(query, message string, attested bool, indexed string) {
			t.Helper()
			r := h.ask(i, query)
			if !strings.Contains(r.GraphQLResponse, message) {
				t.Errorf("%.80s: got %.300s, want %s", query, r.GraphQLResponse, message)
			}
			want(t, message+": attested", h.attested(r, i.Allocation(h.Deployment()), h.Deployment()), attested)
			want(t, message+": graph-indexed", r.header.Get("graph-indexed"), indexed)
		}
		subgraph := "value: `subgraph " + h.Deployment().String()
		head := indexedHeader(h.Head(), false)
		tooNew := subgraph + " has only indexed up to block number 1000000 and data for block number 1000001 is therefore not yet available`"
		for query, message := range map[string]string{
			`{swaps(block: {number: 1000001}) {id}}`:                                "Failed to decode `block.number` " + tooNew,
			`{swaps(block: {number_gte: 1000001}) {id}}`:                            "Failed to decode `block.number_gte` " + tooNew,
			`{swaps(block: {hash: "` + h.Block(1000001).Hash.String() + `"}) {id}}`: "Failed to decode `block.number` " + tooNew,
			`{swaps(block: {hash: "` + graph.Hash{1}.String() + `"}) {id}}`:         "Failed to decode `block.hash` value: `no block with that hash found`",
			`{swaps(block: {number: 999899}) {id}}`:                                 subgraph + " only has data starting at block number 999900 and data for block number 999899 is therefore not available`",
			`query A {swaps {id}} query B {swaps {id}}`:                             "Operation name required",
			`{swaps {price}}`:                         "Type `Swap` has no field `price`",
			`{swaps(where: {size: 1}) {id}}`:          "Invalid value provided for argument `where`",
			`query($n: Int!) {swaps(first: $n) {id}}`: "No value provided for required variable `n`",
			`{...F} fragment F on Query {...F}`:       "fragment cycle",
			`mutation {swaps {id}}`:                   "Not supported",
		} {
			check(query, message, true, "null")
		}
		check(`{swaps(first: 1001) {id}}`, "argument must be between 0 and", false, head)
		check(`{swaps(where: {timestamp: "x"}) {id}}`, "Failed to decode `BigInt`", true, head)
		check(`{swaps(first: 1)}`, "{}", true, head)
		check("{"+strings.Repeat("swaps {tokenIn {", 130)+"id"+strings.Repeat("}", 261), "query has a depth that exceeds the limit", false, "null")
		check("{"+strings.Repeat("__typename ", 20_001)+"}", "query is too expensive", false, "null")
		check(`{swaps {...Missing}}`, `{"message":"Failed to process query:`, false, "")
		check(`{swaps`, `{"errors":`, true, "null")
	})
}

func TestAnswersArePaddedToSize(t *testing.T) {
	for _, size := range []int{1000, 100_000} {
		options := one(IndexerSpec{NoIndexedHeader: true})
		options.AnswerBytes = size
		onFakeTime(t, options, func(t *testing.T, h *harness, i *Indexer) {
			r := h.ask(i, Query)
			want(t, "size", len(r.GraphQLResponse), size)
			want(t, "provenance", inspect(t, r.GraphQLResponse), Provenance{h.Deployment(), h.Head().Number, false})
			want(t, "attested", h.attested(r, i.Allocation(h.Deployment()), h.Deployment()), true)
			want(t, "graph-indexed", r.header.Get("graph-indexed"), "")
		})
	}
}

// GRAPHQL_JS is the directory of the npm package graphql.
func TestGraphQLJSBuildsTheSchemas(t *testing.T) {
	library := os.Getenv("GRAPHQL_JS")
	if library == "" {
		t.Skip("GRAPHQL_JS is not set")
	}
	const script = `const [, library, url, token] = process.argv, g = require(library);
		const query = g.getIntrospectionQuery({specifiedByUrl: true, directiveIsRepeatable: true, inputValueDeprecation: true});
		fetch(url, {method: "POST", headers: {authorization: "Bearer " + token}, body: JSON.stringify({query})})
			.then(r => r.json()).then(reply => {
				const schema = g.buildClientSchema(JSON.parse(reply.graphQLResponse).data);
				g.assertValidSchema(schema);
				console.log(g.printSchema(schema));
			})`
	h := start(t, one(IndexerSpec{}))
	i, trusted := h.Indexers()[0], h.TrustedIndexers()[0]
	for _, c := range []struct{ url, token, line string }{
		{queryURL(i.URL(), h.Deployment()), i.Token(), "swaps(skip: Int = 0, first: Int = 100,"},
		{trusted.URL(), trusted.Token(), "indexerAllocations_: Allocation_filter"},
	} {
		printed, err := exec.CommandContext(t.Context(), "node", "-e", script, library, c.url, c.token).CombinedOutput()
		if err != nil || !strings.Contains(string(printed), c.line) {
			t.Errorf("want %q: %v\n%.2000s", c.line, err, printed)
		}
	}
}

func FuzzQuery(f *testing.F) {
	f.Add(Query, `null`)
	f.Add(`query($w: Swap_filter, $b: Block_height) {swaps(first: 2, where: $w, block: $b, orderBy: tokenIn) {...F}} fragment F on Swap {id}`,
		`{"w":{"and":[{"tokenIn_":{"symbol_in":["GRT"]}},null],"amountUSD_gt":1.5},"b":{"number":1003}}`)
	f.Add(`{__schema {types {name fields {args {defaultValue type {ofType {kind}}}}} directives {locations}}}`, `{}`)
	h := start(f, Options{InMemory: true})
	f.Fuzz(func(t *testing.T, query, variables string) {
		at := position{1, StartBlock + 9}
		key := answerKey{deployment: h.subgraph.versions[0], head: at, replica: at, announced: at, ingested: 1, earliest: StartBlock, minor: sinceLogs}
		key.request = graph.Keccak256(fmt.Appendf(nil, "%q%q", query, variables))
		a := h.answer(key, gql.Request{Query: query, Variables: []byte(variables)})
		if !json.Valid(a.Body) || !json.Valid(append(slices.Clip(a.envelopeHead), unattested...)) {
			t.Errorf("not JSON: %s", a.envelopeHead)
		}
	})
}
