package graphql

import (
	"errors"
	"net/url"
	"testing"
)

func TestSubscriptionIsReadAsAQuery(t *testing.T) {
	for given, want := range map[string]string{
		`subscription{a}`: `query       {a}`,
		"# é subscription\nsubscription S($s: String = \"subscription\") {a}":      "# é subscription\nquery        S($s: String = \"subscription\") {a}",
		`query Q {b} subscription S {a}`:                                           `query        S {a}`,
		`subscription {...on Subscription {a {...on Subscription {b}}}}`:           `query        {...on Query        {a {...on Subscription {b}}}}`,
		`fragment Subscription on Subscription {a} subscription {...Subscription}`: `fragment Subscription on Query        {a} query        {...Subscription}`,
	} {
		parser := NewParser(Options{})
		for range 2 { // the second comes from the cache
			request, err := parser.Get(url.Values{"query": {given}, "operationName": {"S"}})
			s, ok := errors.AsType[*Subscription](err)
			if request != nil || !ok {
				t.Fatalf("%s: got %v", given, err)
			}
			if string(s.Query.Body) != `{"query":`+string(quote(want))+`}` || !s.Query.Blocks.Latest {
				t.Errorf("%s: got %s", given, s.Query.Body)
			}
		}
	}
}
