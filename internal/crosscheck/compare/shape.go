package compare

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"

	"graphgateway/internal/graphql"
)

const (
	maxFields = 20_000 // of a query with its fragments expanded; a long name counts as several
	maxDepth  = 32
)

// shape is what the query says of the value under one key of an answer.
type shape struct {
	field   string            // its name in the schema; empty if the query gives the key several meanings
	leftOut bool              // honest indexers may differ in any way
	members map[string]*shape // by key; nil for a scalar
	window  *window           // if the value turns out to be a list of entities
	keys    map[attribute]location
}

// attribute is a field of an entity, or one of its child's as in token__symbol.
type attribute string

const idAttribute attribute = "id"

// location is the keys that lead from a row to an attribute's value.
type location []string

type planner struct {
	editor  *graphql.Editor
	prefix  string // of the aliases of a Keyed probe
	windows map[*ast.Field]*window
	keyed   map[*ast.Field]bool
	fields  int
}

// plan returns the shape of an answer's data. With a prefix, it adds the keys to the query.
func plan(e *graphql.Editor, prefix string) (*shape, error) {
	p := planner{editor: e, prefix: prefix, windows: map[*ast.Field]*window{}, keyed: map[*ast.Field]bool{}}
	data := &shape{members: p.members([]*ast.Field{{SelectionSet: e.Root()}}, 0)}
	if p.fields > maxFields {
		return nil, fmt.Errorf("%w: it has over %d fields", ErrNothing, maxFields)
	}
	for _, root := range data.members {
		if !root.leftOut {
			return data, nil
		}
	}
	return nil, ErrNothing
}

// members merges the selections of the fields that share a key.
func (p *planner) members(parents []*ast.Field, depth int) map[string]*shape {
	var order []string
	byKey := map[string][]*ast.Field{}
	for _, parent := range parents {
		for field := range p.editor.Fields(parent.SelectionSet) {
			if p.fields += 1 + (len(field.Alias)+len(field.Name))/maxNameBytes; p.fields > maxFields {
				return nil
			}
			if byKey[field.Alias] == nil {
				order = append(order, field.Alias)
			}
			byKey[field.Alias] = append(byKey[field.Alias], field)
		}
	}
	members := make(map[string]*shape, len(order))
	for _, key := range order {
		members[key] = p.shape(byKey[key], depth)
	}
	return members
}

func (p *planner) shape(fields []*ast.Field, depth int) *shape {
	first := fields[0]
	s := &shape{field: first.Name}
	if slices.ContainsFunc(fields, func(f *ast.Field) bool { return f.Name != first.Name }) {
		s.field = ""
	}
	if !slices.ContainsFunc(fields, func(f *ast.Field) bool { return len(f.SelectionSet) > 0 }) {
		s.leftOut = depth == 0 // the only scalar at the root is __typename
		return s
	}
	s.window = p.window(first)
	// Under an interface, one key can hold other lists for each type of row.
	mixed := slices.ContainsFunc(fields, func(f *ast.Field) bool {
		return len(f.SelectionSet) == 0 || p.window(f).identity != s.window.identity
	})
	unindexed := strings.HasPrefix(s.field, "__") || depth == 0 && (s.field == "_meta" || s.field == "_logs")
	if s.leftOut = mixed || unindexed || s.window.unstable || depth >= maxDepth; s.leftOut {
		return s
	}
	s.members, s.keys = p.members(fields, depth+1), map[attribute]location{}
	for _, a := range s.window.attributes() {
		s.keys[a] = s.locate(a)
	}
	if p.prefix != "" {
		p.addKeys(s, fields)
	}
	return s
}

func (p *planner) window(field *ast.Field) *window {
	if p.windows[field] == nil {
		p.windows[field] = newWindow(p.editor, field)
	}
	return p.windows[field]
}

// keyOf returns the least key under which the client selects a field.
func (s *shape) keyOf(field string) (key string) {
	for k, member := range s.members {
		if member.field == field && (key == "" || k < key) {
			key = k
		}
	}
	return key
}

// locate finds an attribute among the client's selections, or returns nil.
func (s *shape) locate(a attribute) (keys location) {
	for field := range strings.SplitSeq(string(a), "__") {
		key := s.keyOf(field)
		if key == "" {
			return nil
		}
		keys, s = append(keys, key), s.members[key]
	}
	return keys
}

// addKeys selects the attributes of s in each of its fields. A range filter may be
// on a reference, which looks like a scalar. graph-node then leaves its key out.
func (p *planner) addKeys(s *shape, fields []*ast.Field) {
	var selections []string
	for _, a := range s.window.attributes() {
		field, inner, _ := strings.Cut(string(a), "__")
		alias := p.prefix + string(a)
		if inner == "" {
			selections, s.keys[a] = append(selections, alias+": "+field), location{alias}
		} else {
			selections, s.keys[a] = append(selections, alias+": "+field+" { "+inner+" }"), location{alias, inner}
			s.members[alias] = &shape{members: map[string]*shape{}}
		}
	}
	for _, field := range fields {
		if !p.keyed[field] {
			p.keyed[field] = true
			p.editor.Select(field, strings.Join(selections, " "))
		}
	}
}
