package compare

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"graphgateway/internal/graphql"
)

var parser = graphql.NewParser(graphql.Options{})

const (
	nonce = 0xab
	k     = "k000000ab_"
)

// request takes a query, and optionally " | " and its variables.
func request(t testing.TB, text string) *graphql.Request {
	t.Helper()
	query, variables, _ := strings.Cut(text, " | ")
	body, _ := json.Marshal(map[string]string{"query": query, "variables": variables})
	r, err := parser.Post("application/json", body)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return r
}

func probe(t testing.TB, text string, keyed bool) *Probe {
	t.Helper()
	p, err := Plain(parser, request(t, text), 7)
	if keyed {
		p, err = Keyed(parser, request(t, text), 7, nonce)
	}
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return p
}

func TestKeyedRequest(t *testing.T) {
	for query, want := range map[string]string{ // § is the pin, and ¤ the prefix
		`{a {x} b(block: {number: 3}) {x} c(block: {hash: "0x01"}) {x} _meta {block {number}} __schema {types {name}}}`: `{a(§) { ¤id: id x} b(block: {number: 3}) { ¤id: id x} c(§) { ¤id: id x} _meta(§) {block {number}} __schema {types {name}}}`,

		`{a(orderBy: t__s, where: {or: [{n_gt: "1"}, {m_lt: 5}]}) {...F c {...F}}} fragment F on T {b(orderBy: r) {x}}`: `{a(§, orderBy: t__s, where: {or: [{n_gt: "1"}, {m_lt: 5}]}) { ¤id: id ¤n: n ¤t__s: t { s } ...F c { ¤id: id ...F}}} fragment F on T {b(orderBy: r) { ¤id: id ¤r: r x}}`,

		`query($o: O, $w: W) {a(orderBy: $o) {x} b(where: $w) {x}} | {"o":"x} evil{","w":{"x} evil{_gt":"a"}}`: `query($o: O, $w: W) {a(§, orderBy: $o) {x} b(§, where: $w) { ¤id: id x}}`,
	} {
		want = strings.NewReplacer("§", "block: {number: 7}", "¤", k).Replace(want)
		if got := probe(t, query, true).Request.Query; got != want {
			t.Errorf(" got %s\nwant %s", got, want)
		}
	}
}

func TestNothingToCompare(t *testing.T) {
	explosion := `{a {...F0}} fragment F16 on T {id}`
	for i := range 16 {
		explosion += fmt.Sprintf(` fragment F%d on T {x {...F%d} y {...F%[2]d}}`, i, i+1)
	}
	for _, query := range []string{
		`{_meta {block {number}} __typename __schema {types {name}} t: __type(name: "T") {name} _logs {id}}`,
		`{search(text: "a") {id}}`,
		`{stats(interval: hour, current: include) {id}}`,
		`query($c: C) {stats(current: $c) {id}} | {"c":"include"}`,
		`query($c: C = include) {...F} fragment F on Query {stats(current: $c) {id}}`,
		`query($s: Boolean) {a @skip(if: $s) {id} _meta {deployment}} | {"s":true}`,
		explosion,
	} {
		_, plain := Plain(parser, request(t, query), 7)
		_, keyed := Keyed(parser, request(t, query), 7, nonce)
		if !errors.Is(plain, ErrNothing) || !errors.Is(keyed, ErrNothing) {
			t.Errorf("%.100s: got %v and %v", query, plain, keyed)
		}
	}
}

// list makes the data of a list "a" from rows such as id or id/n. Each field is
// there under its name and under a Keyed probe's alias.
func list(rows string) string {
	var all []string
	for _, r := range strings.Fields(rows) {
		id, n, hasN := strings.Cut(r, "/")
		row := fmt.Sprintf(`"id":%q,"%sid":%[1]q`, id, k)
		if hasN {
			row += fmt.Sprintf(`,"n":%q,"%sn":%[1]q`, n, k)
		}
		all = append(all, "{"+row+"}")
	}
	return `{"a":[` + strings.Join(all, ",") + `]}`
}

func check(t *testing.T, p *Probe, a, b string, want Relation, path string) {
	t.Helper()
	got, d := p.Compare([]byte(a), []byte(b))
	if back, _ := p.Compare([]byte(b), []byte(a)); got != want || back != want || d.Path != path {
		t.Errorf("%s\n%s\n%s\ngot %v, in reverse %v, at %+v; want %v at %s", p.Request.Query, a, b, got, back, d, want, path)
	}
}

func data(text string) string { return `{"data":` + text + `}` }

func TestLists(t *testing.T) {
	for _, c := range []struct {
		arguments, a, b string
		want            Relation
		path            string
	}{
		{`first: 3`, `0x1 0x2 0x3`, `0x1 0x3 0x4`, Contradicts, `a[id=0x2]`},
		{`first: 3`, `0x1 0x3 0x4`, `0x1 0x2 0x3`, Contradicts, `a[id=0x2]`},
		{`first: 3`, `0x1 0x2 0x3`, `0x1 0x2 0x4`, Contradicts, `a[id=0x3]`},
		{`first: 3`, `0x1 0x2 0x3`, `0x1 0x3 0x2`, Contradicts, `a[1]`},
		{`first: 3`, `0x1 0x2 0x3`, `0x1 0x1 0x2`, Contradicts, `a[id=0x1]`},
		{`first: 3`, `B a c`, `a B c`, Excused, `a[0]`},
		{`first: 2`, `B C`, `a B`, Excused, `a[id=a]`},
		{`first: 2`, `1-5 12-3`, `12-3 13-1`, Excused, `a[id=1-5]`},
		{`first: 3`, `B C`, `a B`, Contradicts, `a[id=a]`}, // both had room
		{`first: 2`, `B a`, `a`, Contradicts, `a[id=B]`},
		{`first: 2`, `B a`, ``, Contradicts, `a[id=B]`},

		// Rows that nobody sees may shift a later page, but cannot make a hole in it.
		{`first: 3, skip: 5`, `0x1 0x2 0x3`, `0x2 0x3 0x4`, Excused, `a[id=0x1]`},
		{`first: 3, skip: 5`, `0x1 0x2 0x3`, `0x1 0x3 0x4`, Contradicts, `a[id=0x2]`},
		{`first: 3, skip: 5`, `0x1 0x2`, `0x2`, Contradicts, `a[id=0x1]`},

		{`first: 3, orderBy: n, orderDirection: desc`, `a/100 B/99 c/9`, `a/100 c/9 d/1`, Contradicts, `a[id=B]`},
		{`first: 3, orderBy: n`, `a/1.5 B/2.25 c/10.1`, `a/1.5 c/10.1 d/11`, Contradicts, `a[id=B]`},
		{`first: 2, orderBy: n`, `0x1/USDC 0x2/aDAI`, `0x2/aDAI 0x3/cDAI`, Excused, `a[id=0x1]`},
		{`first: 2, orderBy: n`, `0x1/DAI 0x2/USDC`, `0x2/USDC 0x3/WETH`, Contradicts, `a[id=0x1]`},
		{`first: 2, orderBy: n`, `B/1 a/1`, `a/1 B/1`, Excused, `a[0]`},
		{`first: 2, orderBy: n`, `0x1/1 0x2/1`, `0x2/1 0x1/1`, Contradicts, `a[0]`},
		{`first: 2, orderBy: n`, `0x1/1 0x2/2`, `0x1/1 0x2/3`, Contradicts, `a[id=0x2].n`},

		{`where: {id_gt: "a"}`, `b`, `B b`, Excused, `a[id=B]`},
		{`where: {id_gt: "0x1"}`, `0x2 0x3`, `0x3`, Contradicts, `a[id=0x2]`},
		{`where: {id_gt: ""}`, `B b`, `b`, Contradicts, `a[id=B]`},
		{`where: {id_gt: 1}`, `2 ~`, `2`, Excused, `a[id=~]`},
		{`where: {n_gte: "100"}`, `a/250 b/300`, `b/300`, Contradicts, `a[id=a]`},
		{`where: {n_gte: 100}`, `a b`, `b`, Contradicts, `a[id=a]`},
		{`where: {and: [{n_lt: "a"}]}`, `0x1/B 0x2/1`, `0x2/1`, Excused, `a[id=0x1]`},
		{`where: {n: "a", n_in: ["B"], n_contains: "é"}`, `0x1/B 0x2/1`, `0x2/1`, Contradicts, `a[id=0x1]`},
		{`where: {child_: {n_gt: "a"}}`, `0x1 0x2`, `0x2`, Excused, `a[id=0x1]`},
		{`where: {n_contains_nocase: "É"}`, `0x1 0x2`, `0x2`, Excused, `a[id=0x1]`},
		{`where: {n_contains_nocase: "usd"}`, `0x1 0x2`, `0x2`, Contradicts, `a[id=0x1]`},
	} {
		for _, keyed := range []bool{false, true} {
			check(t, probe(t, `{a(`+c.arguments+`) {id n}}`, keyed), data(list(c.a)), data(list(c.b)), c.want, c.path)
		}
	}
}

func TestMissingKeys(t *testing.T) {
	const xy, yz = `{"a":[{"s":"x"},{"s":"y"}]}`, `{"a":[{"s":"y"},{"s":"z"}]}`
	for _, c := range []struct {
		query, a, b  string
		plain, keyed Relation
		path         string
	}{
		{`{a(first: 2) {s}}`, xy, yz, Unclear, Contradicts, `a[0].s`},
		{`{a(first: 2) {id: s}}`, `{"a":[{"id":"1"}]}`, `{"a":[{"id":"2"}]}`, Unclear, Contradicts, `a[0].id`},
		{`{a {s}}`, xy, `{"a":[{"s":"x"}]}`, Contradicts, Contradicts, `a[1]`},
		{`{a(where: {s_gt: "a"}) {s}}`, xy, `{"a":[{"s":"x"}]}`, Unclear, Contradicts, `a[1]`},
		{`{a {s}}`, xy, `{"a":[{"s":"x"},null]}`, Contradicts, Contradicts, `a[1]`},
		// graph-node leaves out a reference that is selected as a scalar.
		{`{a(where: {ref_gt: "a"}) {id}}`, list(`1 2`), list(`2`), Unclear, Excused, `a[id=1]`},
	} {
		check(t, probe(t, c.query, false), data(c.a), data(c.b), c.plain, c.path)
		check(t, probe(t, c.query, true), data(c.a), data(c.b), c.keyed, c.path)
	}
}

func TestChildOrder(t *testing.T) {
	rows := func(field string, ids ...int) string {
		var all []string
		for _, id := range ids {
			all = append(all, fmt.Sprintf(`{"%sid":"%d","%[1]st__%[3]s":{"%[3]s":"x"}}`, k, id, field))
		}
		return data(`{"a":[` + strings.Join(all, ",") + `]}`)
	}
	check(t, probe(t, `{a(first: 2, orderBy: t__s) {x}}`, true), rows("s", 1, 2), rows("s", 2, 3), Contradicts, `a[id=1]`)
	// By a child's id, graph-node breaks no ties.
	check(t, probe(t, `{a(first: 2, orderBy: t__id) {x}}`, true), rows("id", 1, 2), rows("id", 2, 3), Excused, `a[id=1]`)
}

func TestBodies(t *testing.T) {
	p := probe(t, `{t {id n tags s(current: include) {id} ... on A {l(first: 1) {id}} ... on B {l(first: 2) {id}}} m: _meta {deployment} f(text: "a") {id}}`, false)
	const honest = `{"data":{"t":{"id":"é","n":1,"tags":["a","B"]}}}`
	with := func(from, to string) string { return strings.Replace(honest, from, to, 1) }
	for _, c := range []struct {
		b    string
		want Relation
		path string
	}{
		{honest, Same, ``},
		{` { "data": {"t": {"tags": [ "\u0061", "B" ], "n": 1, "id": "\u00e9"}}}` + "\n", Same, ``},
		{with(`{"t":{`, `{"m":{"deployment":"x"},"f":[],"t":{"s":[],"l":[],`), Same, ``},
		{`{"errors":[{"message":"pruned"}]}`, Excused, `errors`},
		{with(`1,"tags":["a","B"]}}`, `2}},"errors":[{}]`), Excused, `errors`},
		{with(`}}}`, `}},"errors":[ ]}`), Contradicts, `errors`},
		{with(`}}}`, `}},"extensions":{}}`), Contradicts, `extensions`},
		{with(`"n":1`, `"n":1,"n":1`), Contradicts, `t.n`},
		{with(`{"data"`, `{"data":null,"data"`), Contradicts, `data`},
		{with(`"n":1`, `"n":"1"`), Contradicts, `t.n`},
		{with(`"n":1,`, ``), Contradicts, `t.n`},
		{with(`"n":1`, `"n":1,"more":1`), Contradicts, `t.more`},
		{with(`"a","B"`, `"B","a"`), Contradicts, `t.tags`},
		{`{"data":{"t":null}}`, Contradicts, `t`},
		{`{"data":null}`, Contradicts, `data`},
		{honest + `x`, Contradicts, ``},
		{``, Contradicts, ``},
		{strings.Repeat(`[`, 1<<20), Contradicts, ``},
	} {
		check(t, p, honest, c.b, c.want, c.path)
	}
}

func TestDifference(t *testing.T) {
	p := probe(t, `{a {id n}}`, false)
	_, d := p.Compare([]byte(data(`{"a":[{"id":"1","n":2}]}`)), []byte(data(`{"a":[]}`)))
	if want := (Difference{`a[id=1]`, `{"id":"1","n":2}`, ``}); d != want {
		t.Errorf("got %+v", d)
	}
	long := strings.Repeat("é\xff", 5000)
	_, d = p.Compare([]byte(data(`{"a":[]}`)), []byte(data(`{"a":[{"id":"\n`+long+`"}]}`)))
	if all := d.Path + d.B; len(all) > maxPathBytes+maxExcerptBytes || !utf8.ValidString(all) || strings.Contains(all, "\n") || d.B == "" {
		t.Errorf("got %+v", d)
	}
}
