package conformance

import "encoding/json"

// request is one entry of the list. Its body may hold the placeholders of Node.
type request struct {
	name string
	to   string // what follows subgraphs/id/, or statusAPI
	body string
	// unlabelled leaves out the Content-Type.
	unlabelled bool
	// parserWording marks a message that a parser library of graph-node's words.
	// The local network has other parsers, so only the rest of the reply is compared.
	parserWording bool
}

const statusAPI = "status"

func body(query, variables string) string {
	text, _ := json.Marshal(query) // strings always marshal
	if variables != "" {
		variables = `,"variables":` + variables
	}
	return `{"query":` + string(text) + variables + "}"
}

func raw(name, body string) request             { return request{name: name, to: Healthy, body: body} }
func query(name, text string) request           { return raw(name, body(text, "")) }
func with(name, text, variables string) request { return raw(name, body(text, variables)) }
func on(to, name, text string) request          { return request{name: name, to: to, body: body(text, "")} }

func worded(r request) request {
	r.parserWording = true
	return r
}

func statusOf(name, deployment string) request {
	return on(statusAPI, name, `{indexingStatuses(subgraphs: ["`+deployment+`"]) {subgraph health paused
		fatalError {deterministic block {number}} nonFatalErrors {deterministic block {number}}
		chains {network chainHeadBlock {number hash} latestBlock {number hash} earliestBlock {number hash}}}}`)
}

const (
	meta      = `block {number hash parentHash timestamp} deployment hasIndexingErrors`
	noSuchID  = "QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz"
	noSuchHex = "0x7d5a99f603f231d53a4f39d1521f98d2e8bb279cf29bebfd0687dc98458e7f89"
)

// requests select no swap's sender, time or amounts, which the two subgraphs make up differently.
var requests = []request{
	// Bodies and routes.
	raw("empty body", ``),
	worded(raw("not JSON", `hello`)),
	raw("a batch", `[{"query":"{tokens{id}}"}]`),
	raw("no query", `{"extensions":{"persistedQuery":{"version":1}}}`),
	raw("query is not a string", `{"query":7}`),
	raw("variables are a string", `{"query":"{tokens{id}}","variables":"{}"}`),
	raw("other keys are ignored", `{"query":"query A {tokens(first:1){symbol}}","variables":null,"operationName":"B","x":1}`),
	{name: "no content type", to: Healthy, body: body(`{tokens {id}}`, ""), unlabelled: true},
	on(noSuchID, "unknown deployment", `{tokens {id}}`),
	on(noSuchHex, "deployment in hex", `{tokens {id}}`),
	worded(on(noSuchID, "syntax error for an unknown deployment", `{tokens`)),

	// Documents.
	worded(query("unclosed selection", `{tokens {id}`)),
	worded(query("syntax error on line 2", "{\n  tokens(first: ) {id}}")),
	worded(query("empty query", ``)),
	raw("two operations", `{"query":"query A {tokens{id}} query B {swaps{id}}","operationName":"A"}`),
	query("no operation", `fragment F on Token {id}`),
	query("mutation", `mutation {tokens {id}}`),
	query("subscription", `subscription {tokens {id}}`),

	// Selections.
	query("scalars", `{tokens {id symbol name decimals priceUSD txCount}}`),
	query("relations", `{tokens(first: 2) {swaps(first: 2, skip: 1) {id blockNumber tokenOut {symbol}}}}`),
	query("aliases and single entities", `{a: token(id: "0x0000000000000000000000000000000000000001") {s: symbol} b: token(id: "x") {id}}`),
	query("order of root keys", `{__type(name: "Token") {name} __typename _meta {deployment} tokens(first: 1) {__typename}}`),
	query("merged fields", `{tokens(first: 1) {symbol} tokens(first: 1) {name symbol}}`),
	query("fragments", `{...Q} fragment Q on Query {tokens(first: 1) {...T ... on Token {name} ... {decimals}}} fragment T on Token {symbol}`),
	query("fragment on another type", `{tokens(first: 1) {symbol ... on Swap {blockNumber}}}`),
	query("fragment on an unknown type", `{tokens {... on Pool {id}}}`),
	query("fragment cycle", `{swaps {...F}} fragment F on Swap {tokenIn {swaps {...F}}}`),
	with("skip and include", `query($no: Boolean!) {tokens(first: 1) {id @skip(if: true) name @include(if: $no) symbol @skip(if: $no) @other}}`, `{"no":false}`),
	query("no selection", `{swaps(first: 1)}`),
	query("no selection inside", `{swaps(first: 1) {id tokenIn}}`),
	query("selection on a scalar", `{tokens(first: 1) {symbol {length}}}`),
	query("unknown root field", `{pools {id}}`),
	query("unknown fields", "{\n  tokens {price}\n  swaps(first: \"x\") {id fee}\n}"),
	query("introspection", `{__schema {queryType {name} mutationType {name} subscriptionType {name}} t: __type(name: "Swap") {kind fields {name}} u: __type(name: "Pool") {name}}`),

	// Arguments.
	query("first 2000", `{swaps(first: 2000) {id}}`),
	query("first 2000 inside", `{tokens {swaps(first: 2000) {id}}}`),
	query("first 0", `{swaps(first: 0) {id}}`),
	query("first null", `{tokens(first: null, skip: 7) {symbol}}`),
	query("first is a string", `{swaps(first: "1") {id}}`),
	query("first beyond 32 bits", `{swaps(first: 3000000000) {id}}`),
	query("negative skip", `{swaps(skip: -1) {id}}`),
	query("large skip", `{swaps(skip: 6000) {id}}`),
	query("unknown argument", `{tokens(first: 1, limit: 5) {symbol}}`),
	query("missing id", `{token {id}}`),
	query("order with ties", `{tokens(orderBy: priceUSD, orderDirection: desc) {symbol}}`),
	query("order by a related field", `{swaps(first: 4, orderBy: tokenIn__symbol) {blockNumber}}`),
	query("bad order", `{tokens(orderBy: size, orderDirection: up) {id}}`),
	query("where on numbers", `{tokens(where: {priceUSD_gte: 0.5, priceUSD_lt: "3000", decimals_not: 6, txCount_in: [2, "3"]}) {symbol}}`),
	query("where on text", `{tokens(where: {name_contains_nocase: "WRAPPED", symbol_not_ends_with: "BTC"}) {symbol}}`),
	query("where with or and a relation", `{swaps(where: {or: [{blockNumber: 1001}, {tokenIn_: {symbol: "GRT"}}]}) {blockNumber}}`),
	query("or beside a column", `{tokens(where: {decimals: 6, or: [{symbol: "GRT"}]}) {id}}`),
	query("unknown filter", `{tokens(where: {size: 1, and: [{name: null, id: true, priceUSD: 1.5}]}) {id}}`),
	query("one value for a list", `{tokens(where: {symbol_in: "GRT"}) {id}}`),
	query("NUL in a string", `{tokens(where: {symbol: "a\u0000"}) {id}}`),
	query("bad BigInt", `{swaps(where: {blockNumber: "x"}) {id}}`),

	// Variables.
	with("variables", `query($n: Int = 5, $w: Token_filter, $by: Token_orderBy = symbol) {tokens(first: $n, where: $w, orderBy: $by) {symbol}}`, `{"n":2,"w":{"decimals":18},"unused":1}`),
	query("missing variables", `query($n: Int!, $t: Token) {tokens(first: $n) {id}}`),
	with("variable of the wrong type", `query($n: Int) {tokens(first: $n) {id}}`, `{"n":"2"}`),
	query("undeclared variable", `{tokens(skip: 7, first: $n) {symbol}}`),

	// Blocks.
	query("_meta", `{_meta {`+meta+`}}`),
	query("by number", `{_meta(block: {number: 1005}) {`+meta+`} swaps(block: {number: 1001}) {id}}`),
	query("by hash", `{_meta(block: {hash: "0x$HASH_1015"}) {`+meta+`} tokens(first: 1, block: {hash: "0x$HASH_1015"}) {txCount}}`),
	query("by number_gte", `{_meta(block: {number_gte: 1005}) {`+meta+`}}`),
	query("number too new", `{tokens {id} swaps(block: {number: 1021}) {id}}`),
	query("number_gte too new", `{swaps(block: {number_gte: 1021}) {id}}`),
	query("before the start", `{swaps(block: {number: 10}) {id}}`),
	query("just before the start", `{tokens(block: {number: 999}) {id}}`),
	query("negative number", `{swaps(block: {number: -1}) {id}}`),
	query("unknown hash", `{swaps(block: {hash: "`+noSuchHex+`"}) {id}}`),
	query("malformed hash", `{swaps(block: {hash: "latest"}) {id}}`),
	query("null block", `{tokens(first: 1, block: null) {txCount}}`),
	query("empty block", `{swaps(block: {}) {id}}`),
	query("unset variable in a block", `query($n: Int) {swaps(block: {number: $n}) {id}}`),
	query("one block's fields fail", `{a: tokens(first: 1, block: {number: 1001}) {txCount} b: tokens(first: 2000) {id} c: tokens {id}}`),
	on(Pruned, "pruned", `{swaps(block: {number: 999}) {id}}`),
	on(Pruned, "not yet pruned", `{tokens(first: 1, block: {number: 1015}) {txCount}}`),

	// Deployments that are not well.
	on(Failed, "failed: entities", `{tokens(first: 1) {symbol}}`),
	on(Failed, "failed: _meta", `{_meta {`+meta+`}}`),
	on(Failed, "failed: allowed", `{tokens(first: 1, subgraphError: allow) {symbol}}`),
	on(Failed, "failed: an older block", `{tokens(first: 1, block: {number: 1009}) {symbol}}`),
	on(Failed, "failed: a later block", `{tokens(block: {number_gte: 1011}) {id}}`),
	on(NonFatal, "non-fatal: entities and _meta", `{_meta {hasIndexingErrors} tokens(first: 1) {symbol}}`),
	on(NonFatal, "non-fatal: allowed", `{tokens(first: 1, subgraphError: allow) {symbol}}`),
	on(NonFatal, "non-fatal: allowed, beside _meta", `{_meta {hasIndexingErrors} tokens(first: 1, subgraphError: allow) {symbol}}`),
	on(NonFatal, "non-fatal: _meta under an alias", `{m: _meta {hasIndexingErrors}}`),
	on(Passing, "passing error", `{_meta {block {number} hasIndexingErrors} tokens(first: 1) {symbol}}`),

	// The status API.
	statusOf("status: healthy", Healthy),
	statusOf("status: failed", Failed),
	statusOf("status: non-fatal", NonFatal),
	statusOf("status: passing error", Passing),
	statusOf("status: pruned", Pruned),
	statusOf("status: unknown deployment", noSuchID),
	on(statusAPI, "status: version", `{version {version}}`),
	on(statusAPI, "status: unknown field", `{indexingStatuses {lag}}`),
	{name: "status: no query", to: statusAPI, body: `{}`},
	on(statusAPI, "status: proof of a block not reached", `{publicProofsOfIndexing(requests: [{deployment: "`+Healthy+`", blockNumber: 2000}]) {proofOfIndexing}}`),

	// Last, since graph-node's handler panics on it.
	query("undefined fragment", `{tokens {...Missing}}`),
}
