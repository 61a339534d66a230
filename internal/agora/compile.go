package agora

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"graphgateway/internal/lib/text"
)

// modelParser reads a model, puts its globals in place and folds constants.
type modelParser struct {
	source  string
	globals *variables

	rest        string
	eval        evaluator // does the arithmetic, and holds the first error
	nodes       int
	parentheses int
	slots       map[string]int // the captures of the current statement
	// notAmount marks, by len(rest), parentheses that were tried as arithmetic
	// in vain, so that nested conditions are not read again at every level.
	notAmount map[int]bool
}

func parseModel(source string, globals *variables) (*Model, error) {
	p := modelParser{
		source: source, globals: globals, rest: source,
		eval: evaluator{steps: maxCompileSteps}, notAmount: map[int]bool{},
	}
	m := &Model{}
	for p.rest != "" && p.eval.err == nil {
		m.statements = append(m.statements, p.statement())
		m.captures = max(m.captures, len(p.slots))
	}
	if p.eval.err != nil {
		return nil, p.eval.err
	}
	m.nodes = p.nodes
	if len(m.statements) > 0 {
		if s := m.statements[0]; s.match == nil && s.when == nil && s.cost.op == constant {
			m.flat = &s.cost.constant
		}
	}
	return m, nil
}

// require fails at the current position unless ok.
func (p *modelParser) require(ok bool, want string) {
	if ok || p.eval.err != nil {
		return
	}
	before := p.source[:len(p.source)-len(p.rest)]
	line := 1 + strings.Count(before, "\n")
	column := 1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:])
	p.eval.fail(fmt.Errorf("cost model: line %d, column %d: want %s", line, column, want))
}

func (p *modelParser) accept(token string) (found bool) {
	p.rest, found = strings.CutPrefix(p.rest, token)
	return found
}

// space skips whitespace and reports whether there was any.
func (p *modelParser) space() bool {
	before := len(p.rest)
	p.rest = strings.TrimLeftFunc(p.rest, unicode.IsSpace)
	return len(p.rest) < before
}

func (p *modelParser) statement() (s statement) {
	p.nodes++
	p.slots = nil
	for p.space(); len(p.rest) > 1 && p.rest[0] == '#' && p.rest[1] != '\n'; p.space() {
		p.rest = p.rest[lengthBefore(p.rest, "\n"):]
	}
	if !p.accept("default") {
		s.match = p.match()
	}
	if p.space(); p.accept("when") {
		p.require(p.space(), `a space after "when"`)
		s.when = p.condition()
		p.require(s.when != nil, "a condition")
		p.require(p.space(), "a space after the condition")
	}
	p.require(p.accept("=>"), `"=>"`)
	p.require(p.space(), `a space after "=>"`)
	s.cost = p.amount()
	p.require(s.cost != nil, "an amount")
	p.require(p.accept(";"), `";" with no space before it, or an operator with a space on each side`)
	p.space()
	return s
}

func (p *modelParser) match() *selection {
	p.require(p.rest[:nameLength(p.rest)] == "query", `"default" or "query"`)
	set, nodes, rest, ok := parseMatch(p.rest)
	p.require(ok, `valid GraphQL of the form "query { field }"`)
	p.require(len(set) == 1 && set[0].kind == field, "exactly one field at the top of the match")
	if p.eval.err != nil {
		return nil
	}
	p.slots = map[string]int{}
	p.bindSelections(set)
	p.rest = rest
	p.nodes += nodes
	return &set[0]
}

// bindSelections gives each capture of a match a slot.
func (p *modelParser) bindSelections(set []selection) {
	for _, s := range set {
		p.require(s.kind != spread, "no fragment spread in the match")
		p.require(s.kind != inline || s.directives == nil, "no directive on a fragment in the match")
		p.bindValues(s.arguments)
		p.bindSelections(s.selections)
	}
}

func (p *modelParser) bindValues(values []value) {
	for i := range values {
		v := &values[i]
		p.bindValues(v.items)
		if v.kind != variableValue {
			continue
		}
		if _, taken := p.slots[v.text]; taken {
			p.require(false, "$"+text.Clip(v.text, 40)+" only once in the match")
		}
		v.n = int64(len(p.slots))
		p.slots[v.text] = int(v.n)
	}
}
