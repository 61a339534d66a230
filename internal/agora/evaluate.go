package agora

type statement struct {
	match *selection // nil for default
	when  *expr      // may be nil
	cost  *expr
}

type operator uint8

const (
	constant operator = iota // a condition is true unless zero
	capture
	failure // a global that is missing or of the wrong kind
	multiply
	divide
	add
	subtract
	and
	or
	equal
	notEqual
	atLeast
	atMost
	above
	below
)

// expr is an amount or a condition. A chain of one operator is a single node,
// so only parentheses make a tree deep.
type expr struct {
	op       operator
	slot     int    // of a capture
	constant number // of a constant
	operands []*expr
}

// evaluator holds the state of one bounded piece of work. The first error
// sticks and ends every loop; results after it mean nothing.
type evaluator struct {
	steps     int // left to spend; each is a few nanoseconds
	fragments int // entered and not yet left
	variables *variables
	captures  []*value
	err       error
}

func (e *evaluator) fail(err error) {
	if e.err == nil {
		e.err = err
	}
	e.steps = -1
}

// spend reports whether work may go on.
func (e *evaluator) spend(steps int) bool {
	if e.steps -= steps; e.steps < 0 {
		e.fail(ErrTooComplex)
		return false
	}
	return true
}

func (e *evaluator) total(m *Model, fields []*selection) number {
	if m.flat != nil {
		return e.multiply(*m.flat, integer(int64(len(fields))))
	}
	total := integer(0)
	for i := 0; i < len(fields) && e.spend(stepsPerOperation); i++ {
		total = e.add(total, e.price(m, fields[i]))
	}
	return total
}

// price applies the first statement that holds for a top-level field.
func (e *evaluator) price(m *Model, f *selection) number {
	for i := 0; i < len(m.statements) && e.spend(2); i++ {
		s := &m.statements[i]
		if (s.match == nil || e.matchField(s.match, f)) && (s.when == nil || e.holds(s.when)) {
			return e.amount(s.cost)
		}
	}
	e.fail(ErrNotCosted)
	return nan()
}

const stepsPerOperation = 4

func (e *evaluator) amount(x *expr) number {
	switch x.op {
	case constant:
		return x.constant
	case capture:
		n, ok := e.asNumber(e.captures[x.slot])
		if !ok {
			e.fail(ErrModelFailed)
		}
		return n
	case failure:
		e.fail(ErrModelFailed)
		return nan()
	}
	result := e.amount(x.operands[0])
	for i := 1; i < len(x.operands) && e.spend(stepsPerOperation); i++ {
		switch operand := e.amount(x.operands[i]); x.op {
		case multiply:
			result = e.multiply(result, operand)
		case divide:
			result = e.divide(result, operand)
		case add:
			result = e.add(result, operand)
		default:
			result = e.subtract(result, operand)
		}
	}
	return result
}

func (e *evaluator) holds(x *expr) bool {
	switch x.op {
	case constant:
		return !x.constant.isZero()
	case capture:
		truth, ok := asCondition(e.captures[x.slot])
		if !ok {
			e.fail(ErrModelFailed)
		}
		return truth
	case failure:
		e.fail(ErrModelFailed)
		return false
	case and, or:
		held := 0 // no short circuit: an error in any operand counts
		for i := 0; i < len(x.operands) && e.spend(1); i++ {
			if e.holds(x.operands[i]) {
				held++
			}
		}
		return held == len(x.operands) || x.op == or && held > 0
	}
	return e.spend(stepsPerOperation) && x.op.allows(e.compare(e.amount(x.operands[0]), e.amount(x.operands[1])))
}

// allows reports whether a comparison holds for operands in the given order.
func (op operator) allows(order int) bool {
	switch {
	case order < 0:
		return op == below || op == atMost || op == notEqual
	case order > 0:
		return op == above || op == atLeast || op == notEqual
	}
	return op == equal || op == atLeast || op == atMost
}

func (e *evaluator) asNumber(v *value) (n number, ok bool) {
	switch v.kind {
	case nullValue, boolValue, intValue:
		return integer(v.n), true
	case stringValue:
		if e.spend(3*stepsPerOperation+len(v.text)/2) && v.text != "" && decimalLength(v.text) == len(v.text) {
			return e.decimal(v.text), true
		}
	}
	return nan(), false
}

func asCondition(v *value) (truth, ok bool) {
	switch v.kind {
	case nullValue, boolValue, intValue:
		return v.n != 0, true
	case stringValue:
		return v.text != "", true
	case listValue:
		return len(v.items) > 0, true
	case objectValue:
		return true, true
	}
	return false, false
}
