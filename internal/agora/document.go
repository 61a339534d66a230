package agora

import "strings"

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
	name       string // of a field, of a spread's fragment, or of a type condition if any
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

// graphqlParser reads the executable part of GraphQL, in the dialect of the
// graphql-parser crate, and keeps only what a price can depend on.
type graphqlParser struct {
	lexer
	nodes int
}

func parseDocument(text string) *document {
	p := graphqlParser{lexer: lexer{rest: text}}
	p.advance(0)
	doc := &document{}
	fragments := map[string]*selection{}
	for more := true; more; more = p.rest != "" {
		p.countNode()
		if !p.keyword("fragment") {
			doc.operations = append(doc.operations, p.operation())
		} else if name, fragment := p.fragment(); fragments[name] == nil {
			fragments[name] = fragment
		}
	}
	if p.err != nil {
		return &document{err: p.err}
	}
	for _, op := range doc.operations {
		link(op.selections, fragments)
	}
	for _, fragment := range fragments {
		link(fragment.selections, fragments)
	}
	doc.nodes = p.nodes
	return doc
}

// link points each spread at its fragment.
func link(set []selection, fragments map[string]*selection) {
	for i := range set {
		if set[i].kind == spread {
			set[i].fragment = fragments[set[i].name]
		}
		link(set[i].selections, fragments)
	}
}

func (p *graphqlParser) countNode() {
	if p.nodes++; p.nodes > maxNodes {
		p.fail(ErrTooComplex)
	}
}

func (p *graphqlParser) operation() operation {
	if p.peek() == '{' {
		return operation{priceable: true, selections: p.selectionSet()}
	}
	isQuery := p.keyword("query")
	if !isQuery && !p.keyword("mutation") && !p.keyword("subscription") {
		p.fail(ErrSyntax)
	}
	if p.atName() {
		p.name()
	}
	if p.accept('(') {
		for more := true; more; more = p.until(')') {
			p.skipVariableDefinition()
		}
	}
	directives := p.directives()
	return operation{priceable: isQuery && directives == nil, selections: p.selectionSet()}
}

// skipVariableDefinition keeps nothing: indexers ignore declared defaults.
func (p *graphqlParser) skipVariableDefinition() {
	p.expect('$')
	p.name()
	p.expect(':')
	p.skipType()
	if p.accept('=') {
		p.value(false)
	}
}

func (p *graphqlParser) skipType() {
	if p.accept('[') {
		p.skipType()
		p.expect(']')
	} else {
		p.name()
	}
	p.accept('!')
}

func (p *graphqlParser) fragment() (name string, definition *selection) {
	name = p.name()
	if !p.keyword("on") {
		p.fail(ErrSyntax)
	}
	return name, &selection{kind: inline, name: p.name(), directives: p.directives(), selections: p.selectionSet()}
}

func (p *graphqlParser) selectionSet() (set []selection) {
	p.expect('{')
	for more := p.err == nil; more; more = p.until('}') {
		set = append(set, p.selection())
	}
	return set
}

func (p *graphqlParser) selection() selection {
	p.countNode()
	if !strings.HasPrefix(p.rest, "...") {
		return p.field()
	}
	p.advance(len("..."))
	var typeCondition string
	if p.keyword("on") {
		typeCondition = p.name()
	} else if p.atName() {
		return selection{kind: spread, name: p.name(), directives: p.directives()}
	}
	return selection{kind: inline, name: typeCondition, directives: p.directives(), selections: p.selectionSet()}
}

func (p *graphqlParser) field() selection {
	s := selection{kind: field, name: p.name()}
	if p.accept(':') {
		s.name = p.name()
	}
	s.arguments = p.arguments()
	s.directives = p.directives()
	if p.peek() == '{' {
		s.selections = p.selectionSet()
	}
	return s
}

func (p *graphqlParser) arguments() (arguments []value) {
	for more := p.accept('('); more; more = p.until(')') {
		arguments = append(arguments, p.namedValue(true))
	}
	return arguments
}

func (p *graphqlParser) directives() (directives []directive) {
	for p.accept('@') {
		p.countNode()
		name, arguments := p.name(), p.arguments()
		d := directive{skip: name == "skip"}
		if (d.skip || name == "include") && len(arguments) == 1 && arguments[0].key == "if" {
			d.condition = arguments[0]
		}
		directives = append(directives, d)
	}
	return directives
}

func (p *graphqlParser) namedValue(allowVariables bool) value {
	key := p.name()
	p.expect(':')
	v := p.value(allowVariables)
	v.key = key
	return v
}

func (p *graphqlParser) value(allowVariables bool) value {
	p.countNode()
	var items []value
	switch c := p.peek(); {
	case c == '"':
		return value{kind: stringValue, text: p.quoted()}
	case c == '-' || isDigit(c):
		return p.number()
	case allowVariables && p.accept('$'):
		return value{kind: variableValue, text: p.name()}
	case p.accept('['):
		for p.until(']') {
			items = append(items, p.value(allowVariables))
		}
		return value{kind: listValue, items: items}
	case p.accept('{'):
		for p.until('}') {
			items = append(items, p.namedValue(allowVariables))
		}
		return newObject(items)
	}
	switch name := p.name(); name {
	case "true", "false":
		return newBool(name == "true")
	case "null":
		return value{}
	default:
		return value{kind: enumValue, text: name}
	}
}
