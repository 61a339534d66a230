package agora

import (
	"fmt"
	"strings"
	"testing"
)

const oneGRT = "1000000000000000000"

func nested(open, inner, closer string, depth int) string {
	return strings.Repeat(open, depth) + inner + strings.Repeat(closer, depth)
}

// fragmentChain defines F0 to Fn, each spreading the next width times.
func fragmentChain(n, width int) string {
	var out strings.Builder
	for i := range n {
		fmt.Fprintf(&out, " fragment F%d on T { %s }", i, strings.Repeat(fmt.Sprintf("...F%d ", i+1), width))
	}
	return fmt.Sprintf("%s fragment F%d on T { leaf }", out.String(), n)
}

func fields(field string, n int) string { return "{ " + strings.Repeat(field+" ", n) + "}" }

// hostileExamples each spend a whole budget on one kind of work.
func hostileExamples() []example {
	const capture = "query { a(n: $n) } "
	long := strings.Repeat("x", 30_000)
	return []example{
		{Name: "statements", Model: strings.Repeat("query{b}=> 1;", 5000) + "default => 1;", Query: fields("a", 20)},
		{Name: "small arithmetic", Model: capture + "=> 1" + strings.Repeat(" + $n - 0.1", 5000) + ";", Query: fields("a(n: 3)", 20)},
		{Name: "medium arithmetic", Model: capture + "=> 0" + strings.Repeat(" + $n / 7", 5000) + ";", Query: `{ a(n: "1.00000000000000000001") }`},
		{Name: "large arithmetic", Model: capture + "=> $n / " + strings.Repeat("1234567", 40) + ";",
			Query: fields(`a(n: "`+strings.Repeat("987654321", 31)+`")`, 100)},
		{Name: "strings as numbers", Model: capture + "=> 0" + strings.Repeat(" * $n", 5000) + ";", Query: fields(`a(n: "1.5")`, 20)},
		{Name: "comparisons", Model: capture + "when $n>1" + strings.Repeat(" && $n>1", 5000) + " => 1;", Query: fields("a(n: 3)", 20)},
		{Name: "selections", Model: "query { a " + fields("z", 5000) + " } => 1;", Query: "{ a {" + strings.Repeat("y ", 100) + "z } }"},
		{Name: "arguments", Model: "query { a(" + strings.Repeat(" n: 1", 5000) + ") } => 1;",
			Query: "{ a(" + strings.Repeat("n: $v ", 50) + "n: 1) }", Variables: `{"v":2}`},
		{Name: "long names", Model: "query { " + long + "a } => 2; default => 1;", Query: fields(long+"b", 60)},
		{Name: "nested explosion", Model: "query { a { b } } => 1;", Query: "{ a { ...F0 } }" + fragmentChain(40, 2)},
		{Name: "top-level explosion", Model: "default => 1;", Query: "{ ...F0 }" + fragmentChain(40, 2)},
	}
}

func TestHostileInputIsTooComplex(t *testing.T) {
	examples := append(hostileExamples(),
		example{Name: "top-level cycle", Model: "default => 1;", Query: "{ ...F } fragment F on T { ...F }"},
		example{Name: "nested cycle", Model: "query { a { b } } => 1;", Query: "{ a { ...F } } fragment F on T { c ...F }"},
		example{Name: "growing number", Model: "query { a(n: $n) } => $n" + strings.Repeat(" * $n", 20) + ";", Query: "{ a(n: 9223372036854775807) }"},
		example{Name: "growing constant", Model: "default => 1" + strings.Repeat(" / 99999999999", 40) + ";", Query: "{ a }"},
		example{Name: "slow constants", Model: "default => 0" + strings.Repeat(" + $G", 5000) + ";", Globals: `{"G":"` + strings.Repeat("7", 200) + `"}`, Query: "{ a }"},
	)
	for i := range examples {
		examples[i].Error = "TooComplex"
	}
	checkExamples(t, examples)
}

func TestEachBoundAtItsEdge(t *testing.T) {
	const flat = "default => 1;"
	for _, bound := range []struct {
		name   string
		limit  int
		beyond string
		build  func(n int) example
	}{
		{"model bytes", maxModelBytes, "Compile", func(n int) example {
			return example{Model: flat + strings.Repeat(" ", n-len(flat)), Query: "{ a }"}
		}},
		{"brackets", maxBrackets, "FailedToParseQuery", func(n int) example {
			return example{Model: flat, Query: nested("{ a ", "", "}", n)}
		}},
		{"JSON depth", maxJSONDepth, "FailedToParseVariables", func(n int) example {
			return example{Model: flat, Query: "{ a }", Variables: nested(`{"a":`, "1", "}", n)}
		}},
		{"globals bytes", maxGlobalsBytes, "TooComplex", func(n int) example {
			return example{Model: flat, Globals: strings.Repeat(" ", n), Query: "{ a }"}
		}},
		{"parentheses in an amount", maxParentheses, "TooComplex", func(n int) example {
			return example{Model: "default => " + nested("(", "1", ")", n) + ";", Query: "{ a }"}
		}},
		{"parentheses in a condition", maxParentheses, "TooComplex", func(n int) example {
			return example{Model: "default when " + nested("(", "2 > 1", ")", n) + " => 1;", Query: "{ a }"}
		}},
		{"digits", maxDigits, "TooComplex", func(n int) example {
			return example{Model: "default => 1." + strings.Repeat("0", n-1) + ";", Query: "{ a }"}
		}},
		{"fragments", maxFragments, "TooComplex", func(n int) example {
			return example{Model: flat, Query: "{ ...F0 }" + fragmentChain(n-1, 1)}
		}},
		{"nodes", maxNodes, "TooComplex", func(n int) example {
			return example{Model: flat, Query: "{ a(ids: [" + strings.Repeat("1 ", n-3) + "]) }"}
		}},
	} {
		within, beyond := bound.build(bound.limit), bound.build(bound.limit+1)
		within.Name, within.Wei = bound.name+" at the limit", oneGRT
		beyond.Name, beyond.Error = bound.name+" over the limit", bound.beyond
		checkExamples(t, []example{within, beyond})
	}
}

func TestLargeHonestInputIsPriced(t *testing.T) {
	var model strings.Builder
	for i := range 30 {
		fmt.Fprintf(&model, "query { entity%d(first: $n) } when $n > 10 => 0.00001 * $n + 0.0001;\n", i)
	}
	checkExamples(t, []example{
		{Name: "250 aliases, 30 statements", Model: model.String(), Query: fields("x: entity29(first: 390) { id }", 250), Wei: oneGRT},
		{Name: "flat price", Model: "default => 0.000025;", Query: fields("a", 40_000), Wei: oneGRT},
		{Name: "cycle never entered", Model: "default => 1;", Query: "{ a { ...F } } fragment F on T { ...F }", Wei: oneGRT},
	})
}
