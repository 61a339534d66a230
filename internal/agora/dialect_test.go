package agora

import "testing"

// The outcomes follow the source of graphql-parser 0.4.1.
func TestDialectOfIndexers(t *testing.T) {
	const model = `query { a(s: "x\u0001\r") } => 1; query { a } => 0;`
	var examples []example
	for outcome, queries := range map[string][]string{
		oneGRT: {"{ a(s: \"x\x01\r\") }", "{ a(s: \"\"\"x\x01\r\"\"\") }", "{ ...on1 } fragment on1 on T { a(s: \"x\x01\r\") } fragment on1 on T { a }"},
		"0": {
			"{ a } # \x01 }", "\ufeff{ a }\ufeff", "{ a } fragment on on T { b }", "query fragment { a }",
			"{ ...fragment } fragment fragment on T { a }", `{ a(l: ["" "" 1 -2]) }`,
		},
		"QueryInvalid": {"{ ..._on } fragment on on T { a }"},
		"FailedToParseQuery": {
			"", "# a", `"" query { a }`, `1 query { a }`, `query("" $v: Int) { a }`, `{ a } "" fragment F on T { a }`,
			"{ a } fragment F($v: Int) on T { a }", `{ ... "on" T { a } }`, "{ . .. { a } }", `{ a(s: "\u{78}") }`, `{ a(s: ") }`,
			"{ a(l: [1-2]) }", `{ a(l: [1"x"]) }`, "{ a(n: 1\ufeff) }", "query($v: Int = 9223372036854775808) { a }",
		},
	} {
		for _, query := range queries {
			examples = append(examples, example{Model: model, Query: query, Error: outcome})
		}
	}
	checkExamples(t, examples)
}
