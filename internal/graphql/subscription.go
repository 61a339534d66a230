package graphql

import (
	"regexp"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
)

// Subscription is the refusal of a subscription that is otherwise sound. Only a
// caller that can stream looks inside, so no other path takes it for a query.
type Subscription struct {
	Query *Request // the same selections, as a query
}

func (s *Subscription) Error() string { return s.Unwrap().Error() }

func (*Subscription) Unwrap() error {
	return refuse(Invalid, "subscriptions need a stream: send Accept: text/event-stream, or open a WebSocket with graphql-transport-ws")
}

var subscriptionCondition = regexp.MustCompile(`\bon[\s,]+Subscription\b`)

// analyseSubscription compiles the query that has the subscription's selections.
// Each word is replaced by one padded to its length, so errors keep their columns.
func (d *document) analyseSubscription(query, name string) (*operation, error) {
	text := []byte(query)
	replace := func(at int, word string) { copy(text[at:], word+strings.Repeat(" ", len(ast.Subscription)-len(word))) }
	replace(d.definition.Position.Start, "query")

	// Below the root, Subscription may be the name of an entity.
	seen := map[string]bool{}
	var walk func(typeCondition string, at *ast.Position, set ast.SelectionSet)
	walk = func(typeCondition string, at *ast.Position, set ast.SelectionSet) {
		if typeCondition == "Subscription" {
			if found := subscriptionCondition.FindStringIndex(d.outline.text[at.Start:]); found != nil {
				replace(at.Start+found[1]-len(typeCondition), "Query")
			}
		}
		for _, selection := range set {
			switch s := selection.(type) {
			case *ast.InlineFragment:
				walk(s.TypeCondition, s.Position, s.SelectionSet)
			case *ast.FragmentSpread:
				if f := d.fragments[s.Name]; !seen[s.Name] {
					seen[s.Name] = true
					walk(f.TypeCondition, f.Position, f.SelectionSet)
				}
			}
		}
	}
	walk("", nil, d.definition.SelectionSet)

	op, err := analyse(string(text), name, d.maxDepth)
	if err != nil {
		return nil, err
	}
	op.subscription, op.extracted = true, true
	return op, nil
}
