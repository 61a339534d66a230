package gql

import (
	"errors"
	"fmt"

	"github.com/vektah/gqlparser/v2/ast"
)

// Field is one key of the answer, with fragments, directives and variables
// already applied, so that the work is done once and not once a row.
type Field struct {
	Key, Name string
	parent    string // the name of the type that has it
	required  bool
	position  *ast.Position
	Args      Args
	children  []*Field
}

// String spells the field as it was resolved, whatever the query's text was.
func (f *Field) String() string {
	return fmt.Sprintf("%s:%s(%#v)%v", f.Key, f.Name, f.Args, f.children)
}

type planner struct {
	schema    *ast.Schema
	fragments ast.FragmentDefinitionList
	variables map[string]any
	spreading map[string]bool
	visited   int
	unknown   []error
}

func plan(schema *ast.Schema, document *ast.QueryDocument, variables map[string]any) ([]*Field, error) {
	if len(document.Operations) != 1 {
		return nil, Errorf("Operation name required")
	}
	operation := document.Operations[0]
	switch operation.Operation {
	case ast.Mutation:
		return nil, Errorf("Not supported: Mutations are not supported")
	case ast.Subscription:
		return nil, Errorf("Not supported: Subscriptions are not supported")
	}
	p := planner{schema: schema, fragments: document.Fragments, variables: map[string]any{}, spreading: map[string]bool{}}
	if err := p.bind(operation.VariableDefinitions, variables); err != nil {
		return nil, err
	}
	if err := p.check(schema.Query, operation.SelectionSet, 0); err != nil {
		return nil, err
	}
	if len(p.unknown) > 0 {
		return nil, errors.Join(p.unknown...)
	}
	return p.fields(schema.Query, operation.SelectionSet)
}

// group is the selections that share a key, which GraphQL merges.
type group struct {
	first      *ast.Field
	selections ast.SelectionSet
}

type groups struct {
	ordered []*group
	byKey   map[string]*group
}

func (g *groups) add(selected *ast.Field) {
	same := g.byKey[selected.Alias]
	if same == nil {
		same = &group{first: selected}
		g.byKey[selected.Alias] = same
		g.ordered = append(g.ordered, same)
	}
	same.selections = append(same.selections, selected.SelectionSet...)
}

func (p *planner) fields(parent *ast.Definition, selections ast.SelectionSet) ([]*Field, error) {
	if parent.IsAbstractType() {
		parent = p.schema.GetPossibleTypes(parent)[0]
	}
	found := groups{byKey: map[string]*group{}}
	p.collect(parent, selections, &found)
	fields := make([]*Field, 0, len(found.ordered))
	for _, same := range found.ordered {
		f, err := p.field(parent, same)
		if err != nil {
			return nil, err
		}
		if f != nil {
			fields = append(fields, f)
		}
	}
	return fields, nil
}

func (p *planner) field(parent *ast.Definition, same *group) (*Field, error) {
	f := &Field{Key: same.first.Alias, Name: same.first.Name, parent: parent.Name, position: same.first.Position}
	if f.Name == "__typename" {
		return f, nil
	}
	definition := parent.Fields.ForName(f.Name)
	f.required = definition.Type.NonNull
	var err error
	if f.Args, err = p.arguments(definition.Arguments, same.first.Arguments); err != nil {
		return nil, err
	}
	result := p.schema.Types[definition.Type.Name()]
	if result.IsLeafType() {
		return f, nil
	}
	if len(same.selections) == 0 {
		return nil, nil // graph-node leaves such a field out
	}
	f.children, err = p.fields(result, same.selections)
	return f, err
}

// collect flattens fragments. Like graph-node it ignores the directives of a spread.
func (p *planner) collect(parent *ast.Definition, selections ast.SelectionSet, found *groups) {
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.Field:
			if p.included(s.Directives) {
				found.add(s)
			}
		case *ast.InlineFragment:
			if p.included(s.Directives) && p.applies(s.TypeCondition, parent) {
				p.collect(parent, s.SelectionSet, found)
			}
		case *ast.FragmentSpread:
			if fragment := p.fragments.ForName(s.Name); p.applies(fragment.TypeCondition, parent) {
				p.collect(parent, fragment.SelectionSet, found)
			}
		}
	}
}

func (p *planner) applies(condition string, to *ast.Definition) bool {
	return condition == "" || p.schema.GetPossibleTypes(p.schema.Types[condition])[0] == to
}

func (p *planner) included(directives ast.DirectiveList) bool {
	for _, directive := range directives {
		condition := directive.Arguments.ForName("if")
		if condition == nil {
			continue
		}
		if holds := p.literal(condition.Value) == true; directive.Name == "skip" && holds || directive.Name == "include" && !holds {
			return false
		}
	}
	return true
}
