package graphql

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/lexer"
)

// editDepth is how much deeper than the client's text an edited one may nest.
const editDepth = 2

// Editor shows a request's syntax tree and collects changes to its text. The
// tree never changes, and its strings are blank: Argument has their content.
// Neither may be kept after Edit returns.
type Editor struct {
	request    *Request
	outline    string // the query, at the same offsets, without comments and strings
	definition *ast.OperationDefinition
	fragments  map[string]*fragment
	compiler   compiler
	values     []value                 // by the index of the variable
	variables  map[string][]byte       // as JSON, once Argument has needed them
	resolved   int                     // bytes that Argument has made
	skipped    map[*ast.Directive]bool // by the first of a list
	splices    []splice
	err        error
}

// splice replaces the query's bytes from start to end. Splices do not overlap.
type splice struct {
	start, end int
	text       string
}

// Edit returns the request that results from edit's changes to r, or r itself
// if there are none. All other text stays, except the declarations of variables
// that are no longer used. An error of edit is returned as it is.
func (p *Parser) Edit(r *Request, edit func(*Editor) error) (*Request, error) {
	query, err := p.editedQuery(r, edit)
	if err != nil {
		return nil, err
	}
	if query == r.Query {
		return r, nil
	}
	// Past the cache, where texts that change with each block would displace the clients'.
	defer p.enterLane(len(query))()
	op, err := analyse(query, "", p.maxDepth+editDepth)
	if err != nil {
		return nil, err
	}
	blocks, err := op.blocks(r.Variables)
	if err != nil {
		return nil, err
	}
	return &Request{Body: buildBody(quote(query), r.Variables), Query: query, Variables: r.Variables, Blocks: blocks}, nil
}

func (p *Parser) editedQuery(r *Request, edit func(*Editor) error) (string, error) {
	defer p.enterLane(len(r.Query))()
	e, err := newEditor(r, p.maxDepth+editDepth)
	if err != nil {
		return "", err
	}
	if err := cmp.Or(edit(e), e.err); err != nil {
		return "", err
	}
	e.dropUnusedVariables()
	slices.SortStableFunc(e.splices, func(a, b splice) int { return cmp.Compare(a.start, b.start) })
	var out strings.Builder
	done := 0
	for _, s := range e.splices {
		out.WriteString(r.Query[done:s.start])
		out.WriteString(s.text)
		done = s.end
	}
	out.WriteString(r.Query[done:])
	return out.String(), nil
}

func newEditor(r *Request, maxDepth int) (*Editor, error) {
	source, err := parse(r.Query, "", maxDepth)
	if err != nil {
		return nil, err
	}
	op := compile(source.definition, source.fragments)
	values, err := op.bind(r.Variables)
	if err != nil {
		return nil, err
	}
	return &Editor{
		request: r, outline: source.outline.text, definition: source.definition, fragments: source.fragments,
		compiler: compiler{operation: op}, values: values, skipped: map[*ast.Directive]bool{},
	}, nil
}

// Root returns the operation's selections.
func (e *Editor) Root() ast.SelectionSet { return e.definition.SelectionSet }

// Fields yields the fields of a set that run, through fragments of any type.
// Fragments that spread each other can make them two million.
func (e *Editor) Fields(set ast.SelectionSet) iter.Seq[*ast.Field] {
	return func(yield func(*ast.Field) bool) { e.fields(nil, set, yield) }
}

func (e *Editor) fields(directives ast.DirectiveList, set ast.SelectionSet, yield func(*ast.Field) bool) bool {
	if e.skips(directives) {
		return true
	}
	for _, selection := range set {
		more := true
		switch s := selection.(type) {
		case *ast.Field:
			more = e.skips(s.Directives) || yield(s)
		case *ast.InlineFragment:
			more = e.fields(s.Directives, s.SelectionSet, yield)
		case *ast.FragmentSpread:
			f := e.fragments[s.Name]
			more = e.fields(f.Directives, f.SelectionSet, yield)
		}
		if !more {
			return false
		}
	}
	return true
}

// skips remembers its answers, since a fragment's directives are met at each spread.
func (e *Editor) skips(directives ast.DirectiveList) bool {
	if len(directives) == 0 {
		return false
	}
	skipped, known := e.skipped[directives[0]]
	if !known {
		bound := evaluation{values: e.values}
		skipped = bound.skips(e.compiler.newGroup(directives))
		e.skipped[directives[0]] = skipped
	}
	return skipped
}

func (e *Editor) resolve(v *ast.Value) value {
	bound := evaluation{values: e.values}
	return bound.resolve(e.compiler.literal(v))
}

// Select adds selections to those of a field that has some.
func (e *Editor) Select(field *ast.Field, selections string) {
	for token, depth := range e.tokens(field.Position.Start) {
		if token.Kind == lexer.BraceL && depth == 1 {
			e.insert(token.Pos.End, " "+selections+" ")
			return
		}
	}
}

func (e *Editor) insert(at int, text string) { e.replace(at, at, text) }

func (e *Editor) replace(start, end int, text string) {
	e.splices = append(e.splices, splice{start, end, text})
}

// tokens yields the tokens from an offset on, each with the number of brackets
// that are open after it. The syntax tree tells only where its parts start.
func (e *Editor) tokens(start int) iter.Seq2[lexer.Token, int] {
	return func(yield func(lexer.Token, int) bool) {
		source := lexer.New(&ast.Source{Input: e.outline[start:]})
		for depth := 0; ; {
			token, err := source.ReadToken()
			switch token.Kind {
			case lexer.BraceL, lexer.BracketL, lexer.ParenL:
				depth++
			case lexer.BraceR, lexer.BracketR, lexer.ParenR:
				depth--
			}
			token.Pos.Start += start
			token.Pos.End += start
			if err != nil || token.Kind == lexer.EOF || !yield(token, depth) {
				return
			}
		}
	}
}

// valueEnd returns the offset past the value, or the brackets, at start.
func (e *Editor) valueEnd(start int) int {
	for token, depth := range e.tokens(start) {
		if depth == 0 && token.Kind != lexer.Dollar {
			return token.Pos.End
		}
	}
	return len(e.outline)
}

// nameEnd returns the offset past a field's name, which may follow an alias.
func (e *Editor) nameEnd(field *ast.Field) int {
	end := field.Position.End
	if rest := strings.TrimLeft(e.outline[end:], " ,\t\r\n"); rest[0] == ':' {
		return e.valueEnd(len(e.outline) - len(rest) + 1)
	}
	return end
}

// countVariables adds step to the count of each variable named between two offsets.
func (e *Editor) countVariables(counts map[string]int, start, end, step int) {
	named := false
	for token := range e.tokens(start) {
		if token.Pos.Start >= end {
			return
		}
		if named {
			counts[token.Value] += step
		}
		named = token.Kind == lexer.Dollar
	}
}

// dropUnusedVariables removes the declarations whose last use was replaced,
// which a graph-node that validates queries would refuse. It ignores their values.
func (e *Editor) dropUnusedVariables() {
	declared := e.definition.VariableDefinitions
	if len(declared) == 0 {
		return
	}
	uses := map[string]int{}
	for _, s := range e.splices {
		e.countVariables(uses, s.start, s.end, -1)
	}
	if len(uses) == 0 {
		return
	}
	replaced := maps.Clone(uses)
	opening := strings.LastIndexByte(e.outline[:declared[0].Position.Start], '(')
	end := e.valueEnd(opening)
	e.countVariables(uses, 0, opening, 1)
	e.countVariables(uses, end, len(e.outline), 1)
	var drops []splice
	for i, v := range declared {
		if replaced[v.Variable] != 0 && uses[v.Variable] == 0 {
			next := end - len(")")
			if i+1 < len(declared) {
				next = declared[i+1].Position.Start
			}
			drops = append(drops, splice{start: v.Position.Start, end: next})
		}
	}
	if len(drops) == len(declared) {
		drops = []splice{{start: opening, end: end}}
	}
	e.splices = append(e.splices, drops...)
}
