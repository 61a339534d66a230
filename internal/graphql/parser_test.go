package graphql

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"
)

const jsonType = "application/json"

// post sends a query text, with variables if they are not empty.
func post(p *Parser, query, variables string) (*Request, error) {
	if variables == "" {
		return p.Post(jsonType, buildBody(quote(query), nil))
	}
	return p.Post(jsonType, buildBody(quote(query), []byte(variables)))
}

func wantRefusal(t *testing.T, err error, kind Kind, message string) {
	t.Helper()
	var refusal *Error
	if !errors.As(err, &refusal) || refusal.Kind != kind || !strings.Contains(refusal.Message, message) {
		t.Errorf("got %#v, want kind %d with %q", err, kind, message)
	}
}

func TestBytesPassThrough(t *testing.T) {
	for _, body := range []string{
		`{"query":"{a}"}`,
		"\n { \"query\" : \"{a}\" , \"variables\" : { \"n\" : 1.0e3 } }\n",
		`{"query":"{a}","variables":null,"operationName":null,"extensions":null}`,
		`{"operationName":"Other","query":"query Q {a}","extensions":{"x":[1]},"id":7}`,
		`{"quer\u0079":"\u007ba}"}`,
		`{"query":"{a} fragment Unused on T {...Unused ...Undefined}"}`,
	} {
		for _, contentType := range []string{
			jsonType, "Application/JSON; Charset=UTF-8", "application/json;", "application/json; charset=ISO-8859-1",
			"application/json, application/json", "application/graphql+json", "application/x-www-form-urlencoded",
		} {
			request, err := NewParser(Options{}).Post(contentType, []byte(body))
			if err != nil || string(request.Body) != body || !strings.Contains(request.Query, "{a}") {
				t.Errorf("%s %s: got %+v, %v", contentType, body, request, err)
			}
		}
	}
}

func TestRebuiltRequests(t *testing.T) {
	const several = `query A($o: O = {k: \"}\"}) {...F} # } é\n fragment G on Query {g(s: \"\"\"}é\"\"\")} query B {b ...H} fragment F on Query {x {...G}} fragment H on Query {h}`
	for name, c := range map[string]struct{ contentType, body, want string }{
		"byte-order mark":     {jsonType, "\uFEFF" + `{"query":"{a}"}`, `{"query":"{a}"}`},
		"UTF-16":              {"application/graphql", "\xff\xfe{\x00a\x00}\x00", `{"query":"{a}"}`},
		"UTF-16 by label":     {"application/graphql; charset=UTF-16BE", "\x00{\x00a\x00}", `{"query":"{a}"}`},
		"Latin-1":             {jsonType + "; charset=iso-8859-1", "{\"query\":\"{a}#\xe9\"}", `{"query":"{a}#é"}`},
		"application/graphql": {"application/graphql", "{a(s: \"<é>\")}\n", `{"query":"{a(s: \"<é>\")}\n"}`},
		"variables as a string": {jsonType, `{"query":"{a}","variables":" {\"n\":123456789012345678901234567890.10}"}`,
			`{"query":"{a}","variables":{"n":123456789012345678901234567890.10}}`},
		"variables as an empty string": {jsonType, `{"query":"{a}","variables":""}`, `{"query":"{a}"}`},
		"variables as quoted null":     {jsonType, `{"query":"{a}","variables":"null"}`, `{"query":"{a}"}`},
		"query in another case":        {jsonType, `{"query":"{a}","Quer\u0059":"{b}"}`, `{"query":"{a}"}`},
		"variables in another case":    {jsonType, `{"query":"{a}","variableſ":{"n":1}}`, `{"query":"{a}"}`},
		"first operation": {jsonType, `{"query":"` + several + `","operationName":"A"}`,
			`{"query":"query A($o: O = {k: \"}\"}) {...F}\nfragment G on Query {g(s: \"\"\"}é\"\"\")}\nfragment F on Query {x {...G}}"}`},
		"second operation": {jsonType, `{"query":"` + several + `","operationName":"B","variables":{"n":9007199254740993}}`,
			`{"query":"query B {b ...H}\nfragment H on Query {h}","variables":{"n":9007199254740993}}`},
		"beside a mutation": {jsonType, `{"query":"mutation M {m} query Q {q}","operationName":"Q"}`, `{"query":"query Q {q}"}`},
	} {
		request, err := NewParser(Options{}).Post(c.contentType, []byte(c.body))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if string(request.Body) != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, request.Body, c.want)
		}
	}
}

func TestRefusedBodies(t *testing.T) {
	for _, c := range []struct {
		body    string
		kind    Kind
		message string
	}{
		{``, Malformed, "empty"},
		{`{ "not a JSON`, Malformed, "invalid JSON at byte 13"},
		{`{"query":"{a}"} {}`, Malformed, "invalid JSON"},
		{`"{a}"`, Malformed, "must be a JSON object"},
		{`[{"query":"{a}"}]`, Malformed, "a batch is not allowed here"},
		{"{\"query\":\"{a}#\xff\"}", Malformed, "not valid UTF-8"},
		{`{"query":"{a}#\ud800"}`, Malformed, "not valid Unicode"},
		{`{"Query":"{a}"}`, Malformed, `"query" is missing`},
		{`{"query":null}`, Malformed, `"query" must be a string`},
		{`{"query":["{a}"]}`, Malformed, `"query" must be a string`},
		{`{"query":"{a}","\u0071uery":"{b}"}`, Malformed, `"query" is repeated`},
		{`{"query":"{a}","variables":null,"variables":{}}`, Malformed, `"variables" is repeated`},
		{`{"query":"{a}","operationName":0}`, Malformed, `"operationName" must be a string`},
		{`{"query":"{a}","extensions":"string"}`, Malformed, `"extensions" must be an object`},
		{`{"query":"{a}","variables":false}`, Malformed, `"variables" must be an object`},
		{`{"query":"{a}","variables":"string"}`, Malformed, `"variables" must be an object`},
		{`{"query":"{a}","variables":"[]"}`, Malformed, `"variables" must be an object`},
		{`{"query":"{a}","variables":"{},\"query\":\"{b}\""}`, Malformed, `"variables" must be an object`},
		{`{"query":"{a}","variables":{"v":` + strings.Repeat("[", 2000) + strings.Repeat("]", 2000) + `}}`, Malformed, "nested too deeply"},
		{`{"query":""}`, Invalid, "no operation"},
		{`{"query":"{"}`, Invalid, "syntax error at line 1"},
		{`{"query":"# é\n{ 8f31403dfe }"}`, Invalid, "syntax error at line 2"},
		{`{"query":"{a(s: \"\\x\")}"}`, Invalid, "syntax error"},
		{`{"query":"{a(s: \"\"\"open)}"}`, Invalid, "syntax error"},
		{`{"query":"query A {a} query B {b}"}`, Invalid, `"operationName" is required`},
		{`{"query":"query A {a} query B {b}","operationName":"C"}`, Invalid, `no operation named "C"`},
		{`{"query":"query A {a} query A {b}","operationName":"A"}`, Invalid, `several operations named "A"`},
		{`{"query":"subscription {a}"}`, Invalid, "subscriptions need a stream"},
		{`{"query":"mutation {a}"}`, Invalid, "mutations are not supported"},
		{`{"query":"{...F}"}`, Invalid, "fragment `F` is not defined"},
		{`{"query":"{a {...F}} fragment F on T {b {...G}} fragment G on T {...F}"}`, Invalid, "fragment cycle including `F`"},
		{`{"query":"query($id: ID!) {a}"}`, Invalid, "required variable `id`"},
		{`{"query":"query($id: ID! = 1) {a}","variables":{"id":null}}`, Invalid, "required variable `id`"},
	} {
		t.Run(c.message, func(t *testing.T) {
			_, err := NewParser(Options{}).Post(jsonType, []byte(c.body))
			wantRefusal(t, err, c.kind, c.message)
		})
	}
}

func TestRefusedMediaTypes(t *testing.T) {
	for _, c := range []struct{ contentType, body, message string }{
		{"", `{"query":"{a}"}`, "missing Content-Type"},
		{"text/plain;charset=UTF-8", `{"query":"{a}"}`, "text/plain"},
		{"application/x-www-form-urlencoded", `query=%7Ba%7D`, "unsupported Content-Type"},
		{"application/json; charset=koi8-r", "{\"query\":\"{a}#\xff\"}", "unsupported charset"},
	} {
		_, err := NewParser(Options{}).Post(c.contentType, []byte(c.body))
		wantRefusal(t, err, UnsupportedMedia, c.message)
	}
}

func TestGet(t *testing.T) {
	p := NewParser(Options{})
	request, err := p.Get(url.Values{
		"query":         {"query A {a} query B($n: Int) {b(block: {number: $n})}"},
		"operationName": {"B"},
		"variables":     {`{"n": 7}`},
	})
	const want = `{"query":"query B($n: Int) {b(block: {number: $n})}","variables":{"n": 7}}`
	if err != nil || string(request.Body) != want || string(request.Variables) != `{"n": 7}` || request.Blocks != exact(7, 7) {
		t.Errorf("got %+v, %v", request, err)
	}

	// The same text from the cache must still be told apart by its method.
	_, err = post(p, "mutation {a}", "")
	wantRefusal(t, err, Invalid, "mutations")
	_, err = p.Get(url.Values{"query": {"mutation {a}"}})
	wantRefusal(t, err, MutationOverGet, "mutations")

	for message, values := range map[string]url.Values{
		"is missing":        {},
		"is repeated":       {"query": {"{a}", "{b}"}},
		"not valid UTF-8":   {"query": {"{a}#\xff"}},
		"must be an object": {"query": {"{a}"}, "variables": {"{"}},
	} {
		_, err = p.Get(values)
		wantRefusal(t, err, Malformed, message)
	}
}

func TestTakesWhatOnlyGraphNodeParses(t *testing.T) {
	for _, query := range []string{
		"{a(s: \"nul \x00, bell \a, return \r\")}",
		"{a(s: \"\"\"\x01\"\"\")}",
		"{a # form feed \f }\n}",
		`{a(s: "\u+123")}`,
		`{a(s: ["""x""""y"])}`,
		"{a} fragment on on T {b}",
		"\uFEFF{a\uFEFFb}",
		"query($v: Int, $v: Int) {a(x: $undeclared) a(y: 1, y: 2) @unknown}",
	} {
		if request, err := post(NewParser(Options{}), query, ""); err != nil || request.Query != query {
			t.Errorf("%q: got %+v, %v", query, request, err)
		}
	}
}

// fragmentChain spreads F0, which spreads F1 `width` times, and so on.
func fragmentChain(length, width int) string {
	var query strings.Builder
	query.WriteString("{...F0}")
	for i := range length {
		fmt.Fprintf(&query, " fragment F%d on Query {%s}", i, strings.Repeat(fmt.Sprintf("...F%d ", i+1), width))
	}
	fmt.Fprintf(&query, " fragment F%d on Query {a(block: {number: 3})}", length)
	return query.String()
}

func TestDepthLimit(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("{a", depth) + strings.Repeat("}", depth) }
	p := NewParser(Options{MaxDepth: 8})
	for _, query := range []string{nested(8), fragmentChain(6, 1), `{a(s: "{{{{{{{{{")} # [[[[[[[[[`} {
		if _, err := post(p, query, ""); err != nil {
			t.Errorf("%s: %v", query, err)
		}
	}
	for _, query := range []string{
		nested(9),
		strings.Repeat("{a", 1<<19),
		"{a(x: " + strings.Repeat("[", 1<<19),
		strings.Repeat("}", 9) + nested(9),
		fragmentChain(7, 1),
		fragmentChain(5000, 1),
		"{...F a {b {...F}}} fragment F on T " + nested(6), // too deep only at its second use
	} {
		_, err := post(p, query, "")
		wantRefusal(t, err, TooDeep, "limit of 8")
	}
}

func TestFragmentExplosion(t *testing.T) {
	p := NewParser(Options{})
	if request, err := post(p, fragmentChain(18, 2), ""); err != nil || request.Blocks != exact(3, 3) {
		t.Errorf("got %+v, %v", request, err)
	}
	_, err := post(p, fragmentChain(200, 10), "")
	wantRefusal(t, err, TooDeep, "fragments expand")
}

func TestCacheIsBoundedAndKeepsWhatIsUsed(t *testing.T) {
	p := NewParser(Options{})
	const hot = "{hot}"
	if _, err := post(p, hot, ""); err != nil {
		t.Fatal(err)
	}
	first := p.cache.get(quote(hot), nil)
	padding := strings.Repeat(" ", 8<<10)
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for i := range 200 {
				n := uint64(1000*worker + i)
				if request, err := post(p, fmt.Sprintf("{a(block: {number: %d})}%s", n, padding), ""); err != nil || request.Blocks != exact(n, n) {
					t.Errorf("block %d: got %+v, %v", n, request, err)
				}
				p.cache.get(quote(hot), nil)
			}
		})
	}
	wg.Wait()
	held := 0
	for _, generation := range []map[cacheKey]*operation{p.cache.young, p.cache.old} {
		for key, op := range generation {
			held += len(key.query) + len(op.text)
		}
	}
	if held > 2*generationBytes {
		t.Errorf("the cache holds %d bytes", held)
	}
	if first == nil || p.cache.get(quote(hot), nil) != first {
		t.Error("the query in use was analysed again")
	}
}

func TestRequestsDoNotShareTheirBodies(t *testing.T) {
	p := NewParser(Options{})
	const text = `{"query":"query A {a} query B {b}","operationName":"%s"}`
	for _, name := range []string{"A", "B", "A"} {
		body := fmt.Appendf(nil, text, name)
		request, err := p.Post(jsonType, body)
		copy(body, bytes.Repeat([]byte("x"), len(body))) // the cache must have its own copy
		if want := fmt.Sprintf("query %s {%s}", name, strings.ToLower(name)); err != nil || request.Query != want {
			t.Errorf("got %+v, %v; want %s", request, err, want)
		}
	}
}
