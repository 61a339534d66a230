package graphql

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"testing"
)

func extensionsFor(query string) string {
	return fmt.Sprintf(`{"persistedQuery":{"version":1,"sha256Hash":"%x"}}`, sha256.Sum256([]byte(query)))
}

func TestPersistedRequestsHaveOneSpelling(t *testing.T) {
	const query = `query Q($n: Int) { a(s: "<é>", n: $n) }`
	const want = `{"query":"query Q($n: Int) { a(s: \"<é>\", n: $n) }","variables":{"n":1.50},"operationName":"Q"}`
	extensions := extensionsFor(query)
	rest := `"operationName":"Q","variables":{"n":1.50},"extensions":` + extensions + "}"
	var p Persisted
	for _, body := range []string{
		`{"query":"query Q($n: Int) { a(s: \"\u003c\u00e9>\", n: $n) }",` + rest,
		"{" + rest,
		"{" + strings.Replace(rest, `"version":1`, `"version":1.0`, 1),
		"{" + strings.Replace(rest, `"version":1`, `"version":"1"`, 1),
		"\ufeff{\"query\":null," + rest,
		`{"query":"",` + strings.Replace(rest, `"version":1,`, "", 1),
		"{" + strings.Replace(rest, "persistedQuery", `persisted\u0051uery`, 1),
	} {
		if got, err := p.Post("key", jsonType, []byte(body)); string(got) != want {
			t.Errorf("%s: got %s, %v", body, got, err)
		}
	}
	values := url.Values{"operationName": {"Q"}, "variables": {`{"n":1.50}`}, "extensions": {extensions}}
	for _, owner := range []string{"key", "other"} {
		if got, err := p.Get(owner, values); string(got) != want {
			t.Errorf("%v: got %s, %v", values, got, err)
		}
		values.Set("query", query)
	}
}

func TestPersistedRefusals(t *testing.T) {
	var p Persisted
	known := extensionsFor("{a}")
	if _, err := p.Get("other", url.Values{"query": {"{a}"}, "extensions": {known}}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		body    string
		kind    Kind // 0 for a request that is left as it is
		message string
	}{
		{`{"query":"{b}","extensions":` + known + `}`, WrongHash, "provided sha does not match query"},
		{`{"extensions":` + known + `}`, UnknownHash, "PersistedQueryNotFound"},
		{`{"extensions":{"persistedQuery":{"version":2}}}`, UnknownVersion, "PersistedQueryNotSupported"},
		{`{"extensions":{"persistedQuery":{"version":1}}}`, Malformed, "64 hex digits"},
		{`{"extensions":{"persistedQuery":{"sha256Hash":7}}}`, Malformed, "64 hex digits"},
		{`{"extensions":{"persistedQuery":{"sha256Hash":"` + strings.Repeat("x", 64) + `"}}}`, Malformed, "64 hex digits"},
		{`{"extensions":{"persistedQuery":{"sha256Hash":"` + strings.Repeat("a", 66) + `"}}}`, Malformed, "64 hex digits"},
		{`{"extensions":{"persistedQuery":[]}}`, Malformed, `"persistedQuery" must be a JSON object`},
		{`{"extensions":{"persistedQuery":{},"persistedQuery":{}}}`, Malformed, "repeated"},
		{`{"query":7,"extensions":` + known + `}`, Malformed, `"query" must be a string`},
		{`{"query":"{a}","extensions":{"persistedQuery":{"version":2}}}`, 0, ""},
		{`{"query":"{a}","extensions":{"persistedQuery":null}}`, 0, ""},
		{`{"query":"{persistedQuery}"}`, 0, ""},
		{`{"query":"{persistedQuery}"`, 0, ""},
	} {
		body, err := p.Post("key", jsonType, []byte(c.body))
		refusal, refused := errors.AsType[*Error](err)
		if body != nil || refused != (c.kind != 0) || refused && (refusal.Kind != c.kind || !strings.Contains(refusal.Message, c.message)) {
			t.Errorf("%s: got %s, %v", c.body, body, err)
		}
	}
}

func TestAFloodOfTextsCostsOnlyItsOwner(t *testing.T) {
	var s textStore
	hash := func(n int) textHash { return sha256.Sum256([]byte(strconv.Itoa(n))) }
	large := make([]byte, maxTextBytes)
	s.put("early", hash(0), large)
	const flood = 3 * textStoreBytes / maxTextBytes
	for n := range flood {
		s.put("flood", hash(n), large)
		s.get("flood", hash(0))
		s.put("steady", hash(n), []byte("{a}"))
	}
	if s.put("late", hash(0), large); s.bytes > textStoreBytes || s.get("flood", hash(1)) != nil {
		t.Errorf("%d bytes are kept", s.bytes)
	}
	for _, owner := range []string{"early", "steady", "late", "flood"} {
		if s.get(owner, hash(0)) == nil {
			t.Errorf("%s has lost its first text", owner)
		}
	}
	if s.put("early", hash(1), append(large, 0)); s.get("early", hash(1)) != nil {
		t.Error("an oversized text is kept")
	}
	for n := range flood {
		s.put(strconv.Itoa(n), hash(0), large)
	}
	if most := textStoreBytes / maxTextBytes * 11 / 10; len(s.shelves) > most || len(s.fullest) != len(s.shelves) {
		t.Errorf("%d shelves, %d in the heap", len(s.shelves), len(s.fullest))
	}
}
