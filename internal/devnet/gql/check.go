package gql

import (
	"cmp"

	"github.com/vektah/gqlparser/v2/ast"
)

// ErrUndefinedFragment is for a query on which graph-node's handler panics.
var ErrUndefinedFragment = Unattestablef("a fragment is not defined")

// check walks the whole query before anything is planned, skipped parts too. It
// notes every unknown name, and returns an error for what ends the walk.
func (p *planner) check(parent *ast.Definition, selections ast.SelectionSet, depth int) error {
	if depth >= maxDepth {
		return Unattestablef("query has a depth that exceeds the limit of `%d`", maxDepth)
	}
	for _, selection := range selections {
		if p.visited++; p.visited > maxFields {
			return Unattestablef("query is too expensive")
		}
		var err error
		switch s := selection.(type) {
		case *ast.Field:
			err = p.checkField(parent, s, depth)
		case *ast.InlineFragment:
			err = p.checkOn(cmp.Or(s.TypeCondition, parent.Name), s.SelectionSet, depth)
		case *ast.FragmentSpread:
			err = p.checkSpread(s.Name, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) checkField(parent *ast.Definition, field *ast.Field, depth int) error {
	switch definition := parent.Fields.ForName(field.Name); {
	case field.Name == "__typename":
	case definition == nil:
		p.unknown = append(p.unknown, errorAt(field.Position, "Type `%s` has no field `%s`", parent.Name, field.Name))
	case !p.schema.Types[definition.Type.Name()].IsLeafType():
		return p.checkOn(definition.Type.Name(), field.SelectionSet, depth)
	}
	return nil
}

func (p *planner) checkOn(name string, selections ast.SelectionSet, depth int) error {
	if on := p.schema.Types[name]; on != nil && on.IsCompositeType() {
		return p.check(on, selections, depth+1)
	}
	p.unknown = append(p.unknown, Errorf("Failed to resolve named type `%s`", name))
	return nil
}

func (p *planner) checkSpread(name string, depth int) error {
	fragment := p.fragments.ForName(name)
	if fragment == nil {
		return ErrUndefinedFragment
	}
	if p.spreading[name] {
		return Errorf("query has fragment cycle including `%s`", name)
	}
	p.spreading[name] = true
	defer delete(p.spreading, name)
	return p.checkOn(fragment.TypeCondition, fragment.SelectionSet, depth)
}
