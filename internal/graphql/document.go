package graphql

import (
	"errors"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/gqlerror"
	"github.com/vektah/gqlparser/v2/parser"
)

// maxSelections bounds a query with its fragments expanded, as graph-node
// expands them. No request within an indexer's 2 MiB reaches it without
// fragments that multiply each other.
const maxSelections = 1 << 21

// document is a parsed query text, while one of its operations is analysed.
type document struct {
	maxDepth   int
	outline    outline
	operations int
	definition *ast.OperationDefinition // the one that is analysed
	fragments  map[string]*fragment
}

type fragment struct {
	*ast.FragmentDefinition
	entered bool   // the operation uses it
	extent  extent // zero until it has been measured
	root    *group // set once it has been compiled as part of the root
}

// extent is the size of a selection set with its fragments expanded.
type extent struct{ depth, selections int }

// analyse parses query and compiles the operation that name selects.
func analyse(query, name string, maxDepth int) (*operation, error) {
	doc, err := parse(query, name, maxDepth)
	if err != nil {
		return nil, err
	}
	if doc.definition.Operation == ast.Mutation {
		return &operation{mutation: true}, nil
	}
	if doc.definition.Operation == ast.Subscription {
		return doc.analyseSubscription(query, name)
	}
	op := compile(doc.definition, doc.fragments)
	op.text, op.extracted = query, doc.operations > 1
	if op.extracted {
		op.text = doc.extract(query)
	}
	return op, nil
}

// parse also measures the operation that name selects, unless it is a mutation.
func parse(query, name string, maxDepth int) (*document, error) {
	outline, err := newOutline(query, maxDepth)
	if err != nil {
		return nil, err
	}
	parsed, err := parser.ParseQuery(&ast.Source{Input: outline.text})
	if err != nil {
		return nil, syntaxError(err)
	}
	definition, err := selectOperation(parsed.Operations, name)
	doc := &document{maxDepth, outline, len(parsed.Operations), definition, make(map[string]*fragment, len(parsed.Fragments))}
	switch {
	case err != nil:
		return nil, err
	case definition.Operation == ast.Mutation:
		return doc, nil
	}
	for _, f := range parsed.Fragments {
		doc.fragments[f.Name] = &fragment{FragmentDefinition: f} // of two with one name, graph-node keeps the last
	}
	_, err = doc.measure(definition.SelectionSet, 1)
	return doc, err
}

func syntaxError(err error) error {
	var located *gqlerror.Error
	if errors.As(err, &located) && len(located.Locations) > 0 {
		at := located.Locations[0]
		return refuse(Invalid, "syntax error at line %d, column %d: %s", at.Line, at.Column, located.Message)
	}
	return refuse(Invalid, "syntax error: %v", err)
}

func selectOperation(operations ast.OperationList, name string) (*ast.OperationDefinition, error) {
	switch {
	case len(operations) == 0:
		return nil, refuse(Invalid, "the query has no operation")
	case len(operations) == 1:
		return operations[0], nil // graph-node runs it whatever operationName says
	case name == "":
		return nil, refuse(Invalid, `the query has several operations, so "operationName" is required`)
	}
	named := func(op *ast.OperationDefinition) bool { return op.Name == name }
	switch i := slices.IndexFunc(operations, named); {
	case i < 0:
		return nil, refuse(Invalid, "the query has no operation named %.80q", name)
	case slices.ContainsFunc(operations[i+1:], named):
		return nil, refuse(Invalid, "the query has several operations named %.80q", name)
	default:
		return operations[i], nil
	}
}

// measure returns the extent of a set that lies at the given depth. As in
// graph-node, a fragment counts as a level.
func (d *document) measure(set ast.SelectionSet, depth int) (extent, error) {
	if len(set) == 0 {
		return extent{}, nil
	}
	if depth > d.maxDepth {
		return extent{}, tooDeep(d.maxDepth)
	}
	var total extent
	for _, selection := range set {
		var (
			inner extent
			err   error
		)
		switch s := selection.(type) {
		case *ast.Field:
			inner, err = d.measure(s.SelectionSet, depth+1)
		case *ast.InlineFragment:
			inner, err = d.measure(s.SelectionSet, depth+1)
		case *ast.FragmentSpread:
			inner, err = d.measureFragment(s.Name, depth+1)
		}
		total = extent{max(total.depth, 1+inner.depth), total.selections + 1 + inner.selections}
		switch {
		case err != nil:
			return extent{}, err
		case depth+inner.depth > d.maxDepth:
			return extent{}, tooDeep(d.maxDepth)
		case total.selections > maxSelections:
			return extent{}, refuse(TooDeep, "the query's fragments expand to more than %d selections", maxSelections)
		}
	}
	return total, nil
}

// measureFragment walks each fragment once, however often it is spread.
func (d *document) measureFragment(name string, depth int) (extent, error) {
	f := d.fragments[name]
	switch {
	case f == nil:
		return extent{}, refuse(Invalid, "fragment `%.80s` is not defined", name)
	case f.extent != extent{}:
		return f.extent, nil
	case f.entered:
		return extent{}, refuse(Invalid, "query has fragment cycle including `%.80s`", name)
	}
	f.entered = true
	var err error
	f.extent, err = d.measure(f.SelectionSet, depth)
	return f.extent, err
}

// extract returns the client's own text of a measured operation and of the
// fragments that it uses, in their order.
func (d *document) extract(query string) string {
	starts, definitionEnds := []int{d.definition.Position.Start}, d.outline.definitionEnds
	for _, f := range d.fragments {
		if f.entered {
			starts = append(starts, f.Position.Start)
		}
	}
	slices.Sort(starts)
	definitions := make([]string, len(starts))
	for i, start := range starts {
		end, _ := slices.BinarySearch(definitionEnds, start+1)
		definitions[i] = query[start:definitionEnds[end]]
	}
	return strings.Clone(strings.Join(definitions, "\n")) // a lone slice would keep all of query in the cache
}
