package agora

import (
	"strings"
	"testing"
)

const (
	flatModel    = "default => 0.00001;"
	typicalModel = `
		query { tokens(skip: $skip) } when $skip > 2000 => 0.0001 * $skip * $LOAD;
		query { swaps } => 0.0002;
		query { pools(first: $n) { token0 } } when $n > 10 => 0.00001 + 0.000001 * $n * $LOAD;
		default => 0.00001;`
	typicalGlobals = `{"LOAD":"1.5"}`
	typicalQuery   = `query Pools($n: Int!, $min: BigDecimal) {
		pools(first: $n, orderBy: volumeUSD, where: {volumeUSD_gt: $min}) { id feeTier token0 { id symbol } token1 { id symbol } }
		_meta { block { number } } }`
	typicalVariables = `{"n":100,"min":"1000.5"}`
)

func mustCompile(b *testing.B, model, globals string) *Model {
	b.Helper()
	m, err := Compile(model, globals)
	if err != nil {
		b.Fatal(err)
	}
	return m
}

// benchmarkFee measures one more model on a query that is already prepared.
func benchmarkFee(b *testing.B, x example) {
	b.Run(x.Name, func(b *testing.B) {
		m, q := mustCompile(b, x.Model, x.Globals), NewQuery(x.Query, []byte(x.Variables))
		m.MinimumFee(q)
		b.ReportAllocs()
		for b.Loop() {
			m.MinimumFee(q)
		}
	})
}

func BenchmarkFee(b *testing.B) {
	benchmarkFee(b, example{Name: "flat", Model: flatModel, Query: typicalQuery, Variables: typicalVariables})
	benchmarkFee(b, example{Name: "four statements", Model: typicalModel, Globals: typicalGlobals, Query: typicalQuery, Variables: typicalVariables})
}

func BenchmarkHostileFee(b *testing.B) {
	for _, x := range hostileExamples() {
		benchmarkFee(b, x)
	}
}

// BenchmarkFirstFee includes the work that all models of one query share.
func BenchmarkFirstFee(b *testing.B) {
	cache, variables := NewCache(1<<20), []byte(typicalVariables)
	for _, c := range []struct {
		name, model string
		query       func(string, []byte) *Query
	}{
		{"parsed", flatModel, NewQuery},
		{"cached", flatModel, cache.Query},
		{"cached and reading variables", typicalModel, cache.Query},
	} {
		b.Run(c.name, func(b *testing.B) {
			m := mustCompile(b, c.model, typicalGlobals)
			b.ReportAllocs()
			for b.Loop() {
				m.MinimumFee(c.query(typicalQuery, variables))
			}
		})
	}
}

func BenchmarkCacheModel(b *testing.B) {
	cache := NewCache(1 << 20)
	b.ReportAllocs()
	for b.Loop() {
		cache.Model(flatModel, "")
	}
}

func BenchmarkCompile(b *testing.B) {
	for _, x := range []example{
		{Name: "four statements", Model: typicalModel, Globals: typicalGlobals},
		{Name: "most statements", Model: strings.Repeat("query{b}=> 1;", 5000)},
		{Name: "nested condition", Model: "default when " + nested("(", "1"+strings.Repeat(" + 1", 16_000)+" > 1", ")", maxParentheses) + " => 1;"},
		{Name: "large constants", Model: "default => 0" + strings.Repeat(" + 1 / $G", 5000) + ";", Globals: `{"G":"` + strings.Repeat("1234567", 40) + `"}`},
	} {
		b.Run(x.Name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustCompile(b, x.Model, x.Globals)
			}
		})
	}
}
