package gql

import "github.com/vektah/gqlparser/v2/ast"

// Field is one key of the answer, with fragments, directives and variables
// already applied, so that the work is done once and not once a row.
type Field struct {
	Key, Name string
	parent    string // the name of the type that has it
	required  bool
	Args      Args
	children  []*Field
}

type planner struct {
	schema    *ast.Schema
	fragments ast.FragmentDefinitionList
	variables map[string]any
	spreading map[string]bool
	visited   int
}

func plan(schema *ast.Schema, document *ast.QueryDocument, variables map[string]any) ([]*Field, error) {
	if len(document.Operations) != 1 {
		return nil, Errorf("Operation name required")
	}
	operation := document.Operations[0]
	if operation.Operation != ast.Query {
		return nil, Errorf("Not supported: %ss", operation.Operation)
	}
	p := planner{schema: schema, fragments: document.Fragments, variables: map[string]any{}, spreading: map[string]bool{}}
	if err := p.bind(operation.VariableDefinitions, variables); err != nil {
		return nil, err
	}
	return p.fields(schema.Query, operation.SelectionSet, 0)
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

func (p *planner) fields(parent *ast.Definition, selections ast.SelectionSet, depth int) ([]*Field, error) {
	if depth > maxDepth {
		return nil, Unattestablef("query has a depth that exceeds the limit of `%d`", maxDepth)
	}
	if parent.IsAbstractType() {
		parent = p.schema.GetPossibleTypes(parent)[0]
	}
	found := groups{byKey: map[string]*group{}}
	if err := p.collect(parent, selections, &found); err != nil {
		return nil, err
	}
	fields := make([]*Field, 0, len(found.ordered))
	for _, same := range found.ordered {
		f, err := p.field(parent, same, depth)
		if err != nil {
			return nil, err
		}
		if f != nil {
			fields = append(fields, f)
		}
	}
	return fields, nil
}

func (p *planner) field(parent *ast.Definition, same *group, depth int) (*Field, error) {
	f := &Field{Key: same.first.Alias, Name: same.first.Name, parent: parent.Name}
	if f.Name == "__typename" {
		return f, nil
	}
	definition := parent.Fields.ForName(f.Name)
	if definition == nil {
		return nil, Errorf("Type `%s` has no field `%s`", parent.Name, f.Name)
	}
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
	f.children, err = p.fields(result, same.selections, depth+1)
	return f, err
}

func (p *planner) collect(parent *ast.Definition, selections ast.SelectionSet, found *groups) error {
	for _, selection := range selections {
		if p.visited++; p.visited > maxFields {
			return Unattestablef("query is too expensive")
		}
		var err error
		switch s := selection.(type) {
		case *ast.Field:
			if p.included(s.Directives) {
				found.add(s)
			}
		case *ast.InlineFragment:
			if p.included(s.Directives) {
				err = p.collectOn(parent, s.TypeCondition, s.SelectionSet, found)
			}
		case *ast.FragmentSpread:
			if p.included(s.Directives) {
				err = p.spread(parent, s.Name, found)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) spread(parent *ast.Definition, name string, found *groups) error {
	fragment := p.fragments.ForName(name)
	if fragment == nil {
		return Errorf("fragment `%s` is not defined", name)
	}
	if p.spreading[name] {
		return Errorf("query has fragment cycle including `%s`", name)
	}
	p.spreading[name] = true
	defer delete(p.spreading, name)
	return p.collectOn(parent, fragment.TypeCondition, fragment.SelectionSet, found)
}

func (p *planner) collectOn(parent *ast.Definition, condition string, selections ast.SelectionSet, found *groups) error {
	if condition != "" && condition != parent.Name {
		on := p.schema.Types[condition]
		if on == nil {
			return Errorf("Failed to resolve named type `%s`", condition)
		}
		if !on.IsAbstractType() || p.schema.GetPossibleTypes(on)[0] != parent {
			return nil
		}
	}
	return p.collect(parent, selections, found)
}

func (p *planner) included(directives ast.DirectiveList) bool {
	for _, directive := range directives {
		condition := directive.Arguments.ForName("if")
		if condition == nil {
			continue
		}
		value, _ := p.literal(condition.Value)
		if holds := value == true; directive.Name == "skip" && holds || directive.Name == "include" && !holds {
			return false
		}
	}
	return true
}
