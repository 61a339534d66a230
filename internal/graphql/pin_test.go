package graphql

import (
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/vektah/gqlparser/v2/ast"
)

func mustPost(t *testing.T, p *Parser, query, variables string) *Request {
	t.Helper()
	r, err := post(p, query, variables)
	if err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return r
}

func TestPin(t *testing.T) {
	p := NewParser(Options{})
	for _, c := range []struct{ query, variables, want string }{ // § is the pin; no want means no change
		{`{a}`, ``, `{a(block: §)}`},
		{`{x : a{b} a:a@include(if:true){b} _meta{block{number}}}`, ``, `{x : a(block: §){b} a:a(block: §)@include(if:true){b} _meta(block: §){block{number}}}`},
		{`{a( first: 1) {b(first: 2)}}`, ``, `{a( block: §, first: 1) {b(first: 2)}}`},
		{`{a(block: null) b(x: 1 block: {number_gte: 3} y: 2)}`, ``, `{a(block: §) b(x: 1 block: § y: 2)}`},
		{`{a(block: {number: 1}) b(block: {hash: "0x01", number_gte: 1}) __typename __schema {types {name}} _logs {id}}`, ``, ``},
		{`{a(block: {}) b(block: {number: null}) c(block: 5)}`, ``, ``},
		{`{a @skip(if: true)}`, ``, `{a(block: §) @skip(if: true)}`},

		{`{...F ...F ... {b} ... on Query {c {...G}}} fragment F on Query {a} fragment G on T {d}`, ``,
			`{...F ...F ... {b(block: §)} ... on Query {c(block: §) {...G}}} fragment F on Query {a(block: §)} fragment G on T {d}`},
		{`{...G a {...G}} fragment G on T {d}`, ``, `{...G a(block: §) {...G}} fragment G on T {d}`},
		{`{...F} fragment F on Query {a} fragment F on Query {b}`, ``, `{...F} fragment F on Query {a} fragment F on Query {b(block: §)}`},

		{"\uFEFF# é {b}\r\n{x # :\n : # é\n a # (\n b(s: \"é)\\\"\" t: \"\"\"}\n😀\"\"\" block: { # }\n number_gte: 1}) c}", ``,
			"\uFEFF# é {b}\r\n{x # :\n : # é\n a(block: §) # (\n b(s: \"é)\\\"\" t: \"\"\"}\n😀\"\"\" block: §) c(block: §)}"},

		{`query($b: Block_height) {a(block: $b)}`, ``, `query {a(block: §)}`},
		{`query($b: Block_height) {a(block: $ b)}`, `{"b":{"number_gte":3}}`, `query {a(block: §)}`},
		{`query($b: Block_height) {a(block: $b)}`, `{"b":{"number":3}}`, ``},
		{`query($b: Block_height = {number: 3}) {a(block: $b)}`, ``, ``},
		{`query Q($b: Block_height = {number: 3}) @d {a(block: $b)}`, `{"b":null}`, `query Q @d {a(block: §)}`},
		{`query($n: Int!, $x: [Int] = [1], $m: Int = 2) {a(x: $x, block: {number_gte: $n}) b(block: {number_gte: $m}, s: "$m")}`, `{"n":1.0e0,"n":1}`,
			`query($x: [Int] = [1], ) {a(x: $x, block: §) b(block: §, s: "$m")}`},
		{`query($n: Int) {a(block: {number_gte: $n}) {...F}} fragment F on T {b(first: $n)}`, `{"n":1}`,
			`query($n: Int) {a(block: §) {...F}} fragment F on T {b(first: $n)}`},
		{`fragment F on Query {b(block: {number: $n})} query($n: Int, $idle: Int) {a(block: {number_gte: $n}) ...F}`, `{"n":1}`,
			`fragment F on Query {b(block: {number: $n})} query($n: Int, $idle: Int) {a(block: §) ...F}`},
	} {
		r := mustPost(t, p, c.query, c.variables)
		for block, at := range map[string]uint64{`{number: 7}`: 7, `{number: 2147483647}`: 1<<31 - 1} {
			got, err := p.Pin(r, at)
			if err != nil {
				t.Fatalf("%s: %v", c.query, err)
			}
			if c.want == "" {
				if got != r {
					t.Errorf("%s became %s", c.query, got.Query)
				}
				continue
			}
			want := mustPost(t, p, strings.ReplaceAll(c.want, "§", block), c.variables)
			if got.Query != want.Query || string(got.Body) != string(want.Body) || got.Blocks != want.Blocks {
				t.Errorf("%s:\n got %s %+v\nwant %s %+v", c.query, got.Body, got.Blocks, want.Body, want.Blocks)
			}
		}
	}
}

func TestPinLimits(t *testing.T) {
	p := NewParser(Options{MaxDepth: 1})
	r := mustPost(t, p, `{a}`, ``)
	if _, err := p.Pin(r, 1); err != nil {
		t.Errorf("the pin's own brackets count against the client: %v", err)
	}
	_, err := p.Pin(r, 1<<31)
	wantRefusal(t, err, Invalid, "block 2147483648")

	// The longest lane has room for one text, and a pin parses two.
	long, err := p.Pin(mustPost(t, p, "{"+strings.Repeat("a ", mediumQueryBytes)+"}", ``), 1)
	if err != nil || long.Blocks != exact(1, 1) {
		t.Errorf("a long query: %v", err)
	}
}

func TestPinAll(t *testing.T) {
	p := NewParser(Options{})
	r := mustPost(t, p, `query($n: Int, $h: Bytes) {a b(block: {number: 3}) c(block: {number: $n}) d(block: {hash: $h})}`, `{"n":9,"h":"0x01"}`)
	got, err := p.Edit(r, func(e *Editor) error { e.PinAll(7); return nil })
	const want = `query {a(block: {number: 7}) b(block: {number: 3}) c(block: {number: 7}) d(block: {number: 7})}`
	if err != nil || got.Query != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestArgument(t *testing.T) {
	p := NewParser(Options{})
	read := func(query, variables string) (all string, err error) {
		_, err = p.Edit(mustPost(t, p, query, variables), func(e *Editor) error {
			for field := range e.Fields(e.Root()) {
				all += string(e.Argument(field, "x"))
			}
			return nil
		})
		return all, err
	}
	got, err := read(`query($v: V, $d: D = desc, $no: N) {a(x: {s: "é\"", b: """b""", l: [1, -2.5e3, true, $v, $d, $no, $undeclared]}) b c(x: 1) @skip(if: true)}`,
		`{"v":{"k":"v"},"undeclared":1}`)
	if want := `{"s":"é\"","b":"\ufffd","l":[1,-2.5e3,true,{"k":"v"},"desc",null,null]}null`; got != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
	_, err = read(`query($v: V) {a(x: [`+strings.Repeat("$v ", 1000)+`])}`, fmt.Sprintf(`{"v":"%0100000d"}`, 0))
	wantRefusal(t, err, TooDeep, "arguments expand")
}

func TestSelect(t *testing.T) {
	p := NewParser(Options{})
	got, err := p.Edit(mustPost(t, p, `{a(w: {s: "{"}) @d(x: {y: 1}) {...F}} fragment F on T {b}`, ``), func(e *Editor) error {
		e.Select(e.Root()[0].(*ast.Field), "k: id")
		return nil
	})
	if want := `{a(w: {s: "{"}) @d(x: {y: 1}) { k: id ...F}} fragment F on T {b}`; err != nil || got.Query != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

// FuzzPin holds that whatever parses can be pinned, and that once is enough.
func FuzzPin(f *testing.F) {
	f.Add(`query Q($b: B = {number_gte: 1}, $n: Int) @d {x: a(block: $b) ...F} fragment F on Query {c(s: """é""" block: {number_gte: $n}) {d}}`, `{"n":1}`)
	f.Add("# é\r{a:b ... {c(l: [\"\\u00e9\"], block: null) @skip}}", ``)
	p := NewParser(Options{})
	f.Fuzz(func(t *testing.T, query, variables string) {
		r, err := p.Get(url.Values{"query": {query}, "variables": {variables}})
		if err != nil {
			return
		}
		pinned, err := p.Edit(r, func(e *Editor) error {
			for field := range e.Fields(e.Root()) {
				for _, argument := range field.Arguments {
					if value := e.Argument(field, argument.Name); !json.Valid(value) {
						t.Errorf("an argument reads as %s", value)
					}
				}
			}
			return nil
		})
		if err == nil {
			pinned, err = p.Pin(pinned, 7)
		}
		if err != nil {
			t.Fatal(err)
		}
		if again, err := p.Pin(pinned, 8); again != pinned || pinned.Blocks.AtLeast > 0 {
			t.Errorf("%s became %+v, %v", pinned.Query, again, err)
		}
	})
}
