package agora

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"
)

// document is a parsed query text, or the reason there is none. It is immutable.
type document struct {
	operations []operation
	nodes      int
	err        error
}

type operation struct {
	priceable  bool // a query with no directive of its own
	selections []selection
}

type selectionKind uint8

const (
	field selectionKind = iota
	spread
	inline // an inline fragment, or the definition of a named one
)

type selection struct {
	kind       selectionKind
	name       string // of a field, or of a type condition if any
	arguments  []value
	directives []directive
	selections []selection
	fragment   *selection // what a spread names; nil if undefined
}

// directive is a @skip or an @include. Any other, or a malformed one, has a
// condition that is not a boolean, and so fails when it is read.
type directive struct {
	skip      bool
	condition value
}

func parseDocument(text string) *document {
	var t translation
	for text = skipIgnored(text); text != "" || t.nodes == 0; {
		var err error
		if text, err = t.add(text); err != nil {
			return &document{err: err}
		}
	}
	parsed, ok := t.parse()
	if !ok {
		return &document{err: ErrSyntax}
	}
	r := reducer{t.literals, map[string]*selection{}}
	for _, f := range parsed.Fragments {
		r.fragments[f.Name] = new(selection)
	}
	for _, f := range parsed.Fragments {
		if s := r.fragments[f.Name]; s.selections == nil { // of two with one name, the first counts
			*s = r.fragment(f.TypeCondition, f.Directives, f.SelectionSet)
		}
	}
	return &document{nodes: t.nodes, operations: each(parsed.Operations, func(op *ast.OperationDefinition) operation {
		return operation{op.Operation == ast.Query && len(op.Directives) == 0, each(op.SelectionSet, r.selection)}
	})}
}

// parseMatch reads the "query {…}" that starts text.
func parseMatch(text string) (set []selection, nodes int, rest string, ok bool) {
	var t translation
	rest, err := t.add(text)
	if err != nil || !bytes.HasPrefix(t.text, []byte("query {")) {
		return nil, 0, "", false
	}
	parsed, ok := t.parse()
	if !ok {
		return nil, 0, "", false
	}
	r := reducer{literals: t.literals}
	return each(parsed.Operations[0].SelectionSet, r.selection), t.nodes, rest, true
}

// parse also refuses what gqlparser takes and indexers do not: descriptions,
// directives on variables, and variables of a fragment.
func (t *translation) parse() (_ *ast.QueryDocument, ok bool) {
	parsed, err := parser.ParseQuery(&ast.Source{Input: string(t.text)})
	if err != nil {
		return nil, false
	}
	return parsed, !slices.ContainsFunc(parsed.Fragments, func(f *ast.FragmentDefinition) bool {
		return f.Description != "" || len(f.VariableDefinition) > 0
	}) && !slices.ContainsFunc(parsed.Operations, func(op *ast.OperationDefinition) bool {
		return op.Description != "" || slices.ContainsFunc(op.VariableDefinitions, func(v *ast.VariableDefinition) bool {
			return v.Description != "" || len(v.Directives) > 0
		})
	})
}

// reducer keeps of gqlparser's tree only what a price can depend on. Declared
// defaults are not among that: indexers ignore them.
type reducer struct {
	literals  []value
	fragments map[string]*selection
}

// each converts a list, and gives nil for an empty one.
func each[From, To any](list []From, convert func(From) To) []To {
	converted := slices.Grow([]To(nil), len(list))
	for _, item := range list {
		converted = append(converted, convert(item))
	}
	return converted
}

func (r *reducer) selection(s ast.Selection) selection {
	switch s := s.(type) {
	case *ast.FragmentSpread:
		return selection{kind: spread, directives: each(s.Directives, r.directive), fragment: r.fragments[s.Name]}
	case *ast.InlineFragment:
		return r.fragment(s.TypeCondition, s.Directives, s.SelectionSet)
	}
	f := s.(*ast.Field)
	return selection{
		kind: field, name: f.Name, directives: each(f.Directives, r.directive), selections: each(f.SelectionSet, r.selection),
		arguments: each(f.Arguments, func(a *ast.Argument) value { return r.value(a.Name, a.Value) }),
	}
}

func (r *reducer) fragment(typeCondition string, directives ast.DirectiveList, set ast.SelectionSet) selection {
	return selection{kind: inline, name: typeCondition, directives: each(directives, r.directive), selections: each(set, r.selection)}
}

func (r *reducer) directive(d *ast.Directive) directive {
	if (d.Name == "skip" || d.Name == "include") && len(d.Arguments) == 1 && d.Arguments[0].Name == "if" {
		return directive{skip: d.Name == "skip", condition: r.value("if", d.Arguments[0].Value)}
	}
	return directive{}
}

func (r *reducer) value(key string, parsed *ast.Value) (v value) {
	items := each(parsed.Children, func(child *ast.ChildValue) value { return r.value(child.Name, child.Value) })
	switch parsed.Kind {
	case ast.StringValue:
		index, _ := strconv.Atoi(parsed.Raw) // the translation wrote it
		v = r.literals[index]
	case ast.BooleanValue:
		v = newBool(parsed.Raw == "true")
	case ast.EnumValue:
		v = value{kind: enumValue, text: parsed.Raw}
	case ast.Variable:
		v = value{kind: variableValue, text: parsed.Raw}
	case ast.ListValue:
		v = value{kind: listValue, items: items}
	case ast.ObjectValue:
		v = newObject(items)
	default: // null
	}
	v.key = key
	return v
}
