package graphql

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"
)

// checkOutcome holds for any input: a refusal is clean text, and a forwarded
// body means the same to encoding/json, which ignores case, as it does to us.
func checkOutcome(t *testing.T, request *Request, err error) {
	if err != nil {
		var refusal *Error
		if !errors.As(err, &refusal) || len(refusal.Message) > maxMessageBytes || !utf8.ValidString(refusal.Message) {
			t.Fatalf("bad refusal %#v", err)
		}
		return
	}
	var read struct {
		Query     string
		Variables *json.RawMessage
	}
	if err := json.Unmarshal(request.Body, &read); err != nil || read.Query != request.Query {
		t.Fatalf("%s holds the query %q, not %q (%v)", request.Body, read.Query, request.Query, err)
	}
	if (read.Variables == nil) != (request.Variables == nil) || read.Variables != nil && !bytes.Equal(*read.Variables, request.Variables) {
		t.Fatalf("%s does not hold the variables %s", request.Body, request.Variables)
	}
	again, err := NewParser(Options{}).Post(jsonType, request.Body)
	if err != nil || !bytes.Equal(again.Body, request.Body) || again.Blocks != request.Blocks {
		t.Fatalf("%s read again gives %+v, %v", request.Body, again, err)
	}
}

func FuzzPost(f *testing.F) {
	f.Add(jsonType, []byte(`{"query":"query($n: Int) {a(block: {number: $n})}","variables":{"n":1},"extensions":{}}`))
	f.Add(jsonType, []byte(`{"query":"query A {a} query B {b}","operationName":"B","variables":"{}","QUERY":1}`))
	f.Add("application/graphql; charset=utf-16", []byte("\xff\xfe{\x00a\x00}\x00"))
	p := NewParser(Options{})
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		request, err := p.Post(contentType, body)
		checkOutcome(t, request, err)
	})
}

func FuzzGet(f *testing.F) {
	f.Add(`query A($b: B = {number: 1}) {a(block: $b) ...F} query B {b} fragment F on Query {c(s: "\"}") @skip(if: true)}`, "A", `{"b":{"hash":"0x"}}`)
	f.Add("# é }\r{a(s: \"\"\"é\\\"\"\"}\"\"\")} \uFEFF query B {... {b(l: [1.5, E])}} fragment on on T {c}", "B", "")
	p := NewParser(Options{})
	f.Fuzz(func(t *testing.T, query, name, variables string) {
		request, err := p.Get(url.Values{"query": {query}, "operationName": {name}, "variables": {variables}})
		checkOutcome(t, request, err)
	})
}

const typicalQuery = `query Swaps($pool: String!, $first: Int = 100, $block: Block_height) {
  swaps(first: $first, where: {pool: $pool}, orderBy: timestamp, orderDirection: desc, block: $block) {
    id timestamp amount0 amount1 amountUSD
    token0 { id symbol decimals }
    token1 { id symbol decimals }
  }
}`

func BenchmarkPost(b *testing.B) {
	variables := []byte(`{"pool":"0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640","block":{"number_gte":19000000}}`)
	for name, texts := range map[string]int{"repeated": 1, "new": 20_000} {
		bodies := make([][]byte, texts)
		for i := range bodies {
			bodies[i] = buildBody(quote(fmt.Sprintf("%s #%d", typicalQuery, i)), variables)
		}
		b.Run(name, func(b *testing.B) {
			p := NewParser(Options{})
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if _, err := p.Post(jsonType, bodies[i%texts]); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkHostile is the most that one request within the default limits can cost.
func BenchmarkHostile(b *testing.B) {
	for name, query := range map[string]string{
		"fields":    "{" + strings.Repeat("a ", 1<<20-10) + "}",
		"nesting":   strings.Repeat("{a", 1<<20-10),
		"explosion": fragmentChain(250, 900),
	} {
		body := buildBody(quote(query), nil)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_, _ = NewParser(Options{}).Post(jsonType, body)
			}
		})
	}
}
