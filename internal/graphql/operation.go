package graphql

import (
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
)

// operation is what is kept of a query text: enough to find its blocks under
// any variables. It is immutable and holds no part of the syntax tree.
type operation struct {
	text         string // what indexers get
	extracted    bool   // text is not all that the client sent, or not as it was
	mutation     bool   // if so, nothing else is set
	subscription bool   // text is the query that it stands for

	variables []variable
	index     map[string]int // into variables, by name
	root      *group
	groups    int // how many there are
	nodes     int // variables, groups, conditions and children, for size
}

type variable struct {
	name     string
	required bool
	fallback value // its default
	fixed    bool  // the client cannot replace the default
}

// group is a root field or a fragment at the root, with the conditions under
// which it runs. Fragments are shared, so groups form a graph without cycles.
type group struct {
	id         int
	conditions []condition
	block      *value   // a field's block argument; nil for a fragment
	children   []*group // a fragment's selections
}

// condition is a @skip or @include directive.
type condition struct {
	skipIf   bool
	argument value
}

// size estimates the bytes that op keeps alive.
func (op *operation) size() int {
	const nodeBytes = 200
	size := len(op.text) + nodeBytes*op.nodes
	for _, v := range op.variables {
		size += len(v.name)
	}
	return size
}

type compiler struct {
	*operation
	fragments map[string]*fragment
}

// compile needs an operation that has been measured, which bounds its recursion.
func compile(definition *ast.OperationDefinition, fragments map[string]*fragment) *operation {
	c := compiler{&operation{}, fragments}
	if len(definition.VariableDefinitions) > 0 {
		c.index = make(map[string]int, len(definition.VariableDefinitions))
	}
	for _, v := range definition.VariableDefinitions {
		c.declare(v)
	}
	c.root = c.fragment("", nil, definition.SelectionSet)
	return c.operation
}

func (c compiler) declare(definition *ast.VariableDefinition) {
	v := variable{name: strings.Clone(definition.Variable), required: definition.Type.NonNull, fallback: c.literal(definition.DefaultValue)}
	c.nodes++
	if i, repeated := c.index[v.name]; repeated {
		// graph-node gives the client's value to the first declaration, then
		// lets a later one's default replace it.
		if definition.DefaultValue != nil {
			v.fixed = true
			c.variables[i] = v
		}
		return
	}
	c.index[v.name] = len(c.variables)
	c.variables = append(c.variables, v)
}

func (c compiler) newGroup(directives ast.DirectiveList) *group {
	g := &group{id: c.groups}
	for _, directive := range directives {
		if directive.Name == "skip" || directive.Name == "include" {
			argument := value{kind: trueValue} // graph-node's reading of a missing `if`
			if given := directive.Arguments.ForName("if"); given != nil {
				argument = c.literal(given.Value)
			}
			g.conditions = append(g.conditions, condition{directive.Name == "skip", argument})
		}
	}
	c.groups++
	c.nodes += 1 + len(g.conditions)
	return g
}

func (c compiler) fragment(typeCondition string, directives ast.DirectiveList, set ast.SelectionSet) *group {
	g := c.newGroup(directives)
	if typeCondition != "" && typeCondition != "Query" {
		g.block = &value{} // whether its fields run depends on the schema
		return g
	}
	for _, selection := range set {
		switch s := selection.(type) {
		case *ast.Field:
			if !strings.HasPrefix(s.Name, "__") { // introspection reads no block
				g.children = append(g.children, c.field(s))
			}
		case *ast.InlineFragment:
			g.children = append(g.children, c.fragment(s.TypeCondition, s.Directives, s.SelectionSet))
		case *ast.FragmentSpread:
			// graph-node ignores the directives of a spread, and obeys those of the definition.
			f := c.fragments[s.Name]
			if f.root == nil {
				f.root = c.fragment(f.TypeCondition, f.Directives, f.SelectionSet)
			}
			g.children = append(g.children, f.root)
			c.nodes++
		}
	}
	return g
}

func (c compiler) field(field *ast.Field) *group {
	g := c.newGroup(field.Directives)
	g.block = &value{}
	if argument := field.Arguments.ForName("block"); argument != nil {
		*g.block = c.literal(argument.Value)
	}
	return g
}
