package agora

// The functions that read an expression return nil if there is none. A caller
// that then tries something else restores the position first.

type symbol struct {
	text string
	op   operator
}

// Loosest first. Each arithmetic operator has a level of its own.
var (
	arithmetic  = []symbol{{"-", subtract}, {"+", add}, {"/", divide}, {"*", multiply}}
	logic       = []symbol{{"||", or}, {"&&", and}}
	comparisons = []symbol{{"==", equal}, {"!=", notEqual}, {">=", atLeast}, {"<=", atMost}, {">", above}, {"<", below}}
)

func (p *modelParser) amount() *expr    { return p.chain(arithmetic, p.amountOperand) }
func (p *modelParser) condition() *expr { return p.chain(logic, p.conditionOperand) }

func (p *modelParser) node(x expr) *expr {
	p.nodes++
	return &x
}

// chain reads operands joined by the operators of levels.
func (p *modelParser) chain(levels []symbol, operand func() *expr) *expr {
	if len(levels) == 0 {
		return operand()
	}
	first := p.chain(levels[1:], operand)
	if first == nil || !p.infix(levels[0].text) {
		return first
	}
	operands := []*expr{first}
	for more := true; more; more = p.infix(levels[0].text) {
		next := p.chain(levels[1:], operand)
		if next == nil {
			return nil
		}
		operands = append(operands, next)
	}
	return p.fold(p.node(expr{op: levels[0].op, operands: operands}))
}

// infix consumes an operator that has whitespace on both sides.
func (p *modelParser) infix(text string) bool {
	start := p.rest
	if p.space() && p.accept(text) && p.space() && p.eval.err == nil {
		return true
	}
	p.rest = start
	return false
}

// fold works out arithmetic on constants.
func (p *modelParser) fold(x *expr) *expr {
	for _, operand := range x.operands {
		if operand.op != constant || x.op == and || x.op == or {
			return x
		}
	}
	*x = expr{op: constant, constant: p.eval.amount(x)}
	return x
}

// group reads inner in parentheses.
func (p *modelParser) group(inner func() *expr) *expr {
	if !p.accept("(") {
		return nil
	}
	if p.parentheses == maxParentheses {
		p.eval.fail(ErrTooComplex)
		return nil
	}
	p.space()
	p.parentheses++
	x := inner()
	p.parentheses--
	if x == nil {
		return nil
	}
	if p.space(); !p.accept(")") {
		return nil
	}
	return x
}

func (p *modelParser) amountOperand() *expr {
	if length := decimalLength(p.rest); length > 0 {
		n := p.eval.decimal(p.rest[:length])
		p.rest = p.rest[length:]
		return p.node(expr{op: constant, constant: n})
	}
	if x := p.variable(p.eval.asNumber); x != nil {
		return x
	}
	position := len(p.rest)
	if p.notAmount[position] {
		return nil
	}
	x := p.group(p.amount)
	if x == nil {
		p.notAmount[position] = true
	}
	return x
}

func (p *modelParser) conditionOperand() *expr {
	start := p.rest
	if x := p.comparison(); x != nil {
		return x
	}
	switch p.rest = start; {
	case p.accept("true"):
		return p.node(expr{op: constant, constant: integer(1)})
	case p.accept("false"):
		return p.node(expr{op: constant, constant: integer(0)})
	}
	if x := p.variable(conditionAsNumber); x != nil {
		return x
	}
	return p.group(p.condition)
}

func conditionAsNumber(v *value) (number, bool) {
	truth, ok := asCondition(v)
	return integer(newBool(truth).n), ok
}

func (p *modelParser) comparison() *expr {
	left := p.amount()
	if left == nil {
		return nil
	}
	p.space()
	for _, s := range comparisons {
		if !p.accept(s.text) {
			continue
		}
		p.space()
		if right := p.amount(); right != nil {
			return p.node(expr{op: s.op, operands: []*expr{left, right}})
		}
		break
	}
	return nil
}

// variable reads a $name: a capture if the match binds it, or else a global.
func (p *modelParser) variable(convert func(*value) (number, bool)) *expr {
	if len(p.rest) < 2 || p.rest[0] != '$' || !isNameStart(p.rest[1]) {
		return nil
	}
	end := 1 + nameLength(p.rest[1:])
	name := p.rest[1:end]
	p.rest = p.rest[end:]
	if slot, ok := p.slots[name]; ok {
		return p.node(expr{op: capture, slot: slot})
	}
	if global := p.globals.get(name); global != nil {
		if n, ok := convert(global); ok {
			return p.node(expr{op: constant, constant: n})
		}
	}
	return p.node(expr{op: failure})
}
