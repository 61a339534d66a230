package graphql

import "testing"

func exact(lowest, highest uint64) Blocks {
	return Blocks{Exact: true, MinExact: lowest, MaxExact: highest}
}

func TestBlocks(t *testing.T) {
	latest := Blocks{Latest: true}
	const (
		byNumber = `query($n: Int = 4) {a(block: {number: $n})}`
		byObject = `query($b: Block_height = {number: 4}) {a(block: $b)}`
		skipped  = `query($x: Boolean) {a(block: {number: 1}) b(block: {number: 2}) @skip(if: $x)}`
		included = `query($x: Boolean = true) {a(block: {number: 1}) ... @include(if: $x) {b(block: {number: 2})}}`
	)
	// One parser for all, so that cached texts meet new variables.
	p := NewParser(Options{})
	for _, c := range []struct {
		query, variables string
		want             Blocks
	}{
		{`{a}`, ``, latest},
		{`{a(block: null)}`, ``, latest},
		{`{a(block: {})}`, ``, latest},
		{`{__typename __schema {types {name}}}`, ``, latest},
		{`{a {b(block: {number: 1})}}`, ``, latest},
		{`{a(block: {number: 0})}`, ``, exact(0, 0)},
		{`{__typename x: a(block: {number: 9}) _meta(block: {number: 5}) {block {hash}}}`, ``, exact(5, 9)},
		{`{a(block: {number: 5}) b}`, ``, Blocks{Latest: true, Exact: true, MinExact: 5, MaxExact: 5}},
		{`{a(block: {number_gte: 7}) b(block: {number_gte: 3})}`, ``, Blocks{Latest: true, AtLeast: 7}},
		{`{a(block: {hash: "0x01"})}`, ``, Blocks{ByHash: true}},
		{`query Q @live {a(block: {number: 1})}`, ``, exact(1, 1)},

		// Which of several wins.
		{`{a(block: {number_gte: 9, number: 2, hash: "0x01"})}`, ``, Blocks{ByHash: true}},
		{`{a(block: {number_gte: 9, number: 2})}`, ``, exact(2, 2)},
		{`{a(block: {number: 1, number: 2})}`, ``, exact(2, 2)},
		{`{a(block: {number: 1}, block: {number: 2})}`, ``, exact(1, 1)},
		{`{...F} fragment F on Query {a} fragment F on Query {a(block: {number: 2})}`, ``, exact(2, 2)},
		{`query($n: Int, $n: Int) {a(block: {number: $n})}`, `{"n":1}`, exact(1, 1)},
		{`query($n: Int, $n: Int = 2) {a(block: {number: $n})}`, `{"n":1}`, exact(2, 2)},

		// Any indexer can answer these, with an error.
		{`{a(block: {number: -1})}`, ``, latest},
		{`{a(block: {number: 2147483648})}`, ``, latest},
		{`{a(block: {number: "5"})}`, ``, latest},
		{`{a(block: {hash: null, number: 5})}`, ``, latest},
		{`{a(block: 5)}`, ``, latest},

		{byNumber, ``, exact(4, 4)},
		{byNumber, `{"n":8}`, exact(8, 8)},
		{byNumber, `{"N":8}`, exact(4, 4)},
		{byNumber, `{"n":8,"\u006e":9}`, exact(9, 9)},
		{byNumber, `{"n":null}`, latest},
		{byNumber, `{"n":8.0}`, latest},
		{byObject, `{}`, exact(4, 4)},
		{byObject, `{"b":null}`, latest},
		{byObject, `{"b":{"number_gte":6}}`, Blocks{Latest: true, AtLeast: 6}},
		{byObject, `{"b":{"hash":"0x01"}}`, Blocks{ByHash: true}},
		{`{a(block: {number: $undeclared})}`, `{"undeclared":5}`, latest},

		{`{...F} fragment F on Query {... on Query {...G}} fragment G on Query {a(block: {number: 3})}`, ``, exact(3, 3)},
		{`{... on Other {a(block: {number: 3})}}`, ``, latest},
		{skipped, ``, exact(1, 2)},
		{skipped, `{"x":true}`, exact(1, 1)},
		{included, ``, exact(1, 2)},
		{included, `{"x":false}`, exact(1, 1)},
		{`{a(block: {number: 1}) b @skip}`, ``, exact(1, 1)},
		{`{a(block: {number: 1}) @include(if: false)}`, ``, latest},
		{`{... @skip(if: true) {...F} ...F} fragment F on Query {a(block: {number: 3})}`, ``, exact(3, 3)},
		// graph-node obeys a fragment definition's directives, not a spread's.
		{`{...F @skip(if: true)} fragment F on Query {a(block: {number: 3})}`, ``, exact(3, 3)},
		{`{a(block: {number: 1}) ...F} fragment F on Query @skip(if: true) {b}`, ``, exact(1, 1)},
	} {
		request, err := post(p, c.query, c.variables)
		if err != nil {
			t.Errorf("%s %s: %v", c.query, c.variables, err)
		} else if request.Blocks != c.want {
			t.Errorf("%s %s:\n got %+v\nwant %+v", c.query, c.variables, request.Blocks, c.want)
		}
	}
}
