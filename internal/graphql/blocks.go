package graphql

import "graphgateway/internal/lib/rawjson"

// Blocks sums up the block constraints of a query's root fields. At least one
// of Latest, Exact and ByHash is set.
type Blocks struct {
	Latest             bool // some field reads the latest block (number_gte too), or we cannot tell
	Exact              bool // some field names a block by its number
	MinExact, MaxExact uint64
	AtLeast            uint64 // the greatest number_gte
	ByHash             bool   // some field names a block by its hash
}

// evaluation is one request's walk over an operation's root.
type evaluation struct {
	values  []value // by the index of the variable
	visited []bool  // by the id of the group
	blocks  Blocks
}

// blocks evaluates op under the client's variables, a JSON object or nil.
func (op *operation) blocks(variables []byte) (Blocks, error) {
	values, err := op.bind(variables)
	if err != nil {
		return Blocks{}, err
	}
	e := evaluation{values: values, visited: make([]bool, op.groups)}
	e.visit(op.root)
	e.blocks.Latest = e.blocks.Latest || !e.blocks.Exact && !e.blocks.ByHash
	return e.blocks, nil
}

// bind gives each declared variable its value. It refuses only what fails in
// graph-node under every schema: a required variable that is missing or null.
func (op *operation) bind(variables []byte) ([]value, error) {
	if len(op.variables) == 0 {
		return nil, nil
	}
	values := make([]value, len(op.variables))
	for i, v := range op.variables {
		values[i] = v.fallback
	}
	if variables != nil {
		err := rawjson.Members(variables, func(key, raw []byte) error {
			if i, declared := op.index[string(key)]; declared && !op.variables[i].fixed {
				values[i] = jsonValue(raw)
			}
			return nil
		})
		if err != nil {
			return nil, refuse(Malformed, `a key in "variables" is not valid Unicode`)
		}
	}
	for i, v := range op.variables {
		if kind := values[i].kind; v.required && (kind == absentValue || kind == nullValue) {
			return nil, refuse(Invalid, "No value provided for required variable `%.80s`", v.name)
		}
	}
	return values, nil
}

func (e *evaluation) resolve(v value) value {
	if v.kind != variableValue {
		return v
	}
	if v = e.values[v.number]; v.kind == absentValue {
		return value{kind: nullValue}
	}
	return v
}

func (e *evaluation) visit(g *group) {
	if e.visited[g.id] {
		return
	}
	e.visited[g.id] = true
	if e.skips(g) {
		return
	}
	if g.block != nil {
		e.constrain(e.resolve(*g.block))
	}
	for _, child := range g.children {
		e.visit(child)
	}
}

func (e *evaluation) skips(g *group) bool {
	for _, c := range g.conditions {
		if holds := e.resolve(c.argument).kind == trueValue; holds == c.skipIf {
			return true
		}
	}
	return false
}

// constrain adds one block argument. graph-node obeys the first that is present
// of hash, number and number_gte. If that one is null or mistyped it answers
// with an error, which any indexer can give.
func (e *evaluation) constrain(block value) {
	var hash, exact, atLeast value
	if block.kind == objectValue {
		hash, exact, atLeast = e.resolve(block.fields.hash), e.resolve(block.fields.number), e.resolve(block.fields.numberGTE)
	}
	switch b := &e.blocks; {
	case hash.kind == stringValue:
		b.ByHash = true
	case hash.kind == absentValue && exact.kind == numberValue:
		n := uint64(exact.number)
		if !b.Exact {
			b.Exact, b.MinExact = true, n
		}
		b.MinExact, b.MaxExact = min(b.MinExact, n), max(b.MaxExact, n)
	case hash.kind == absentValue && exact.kind == absentValue && atLeast.kind == numberValue:
		b.Latest, b.AtLeast = true, max(b.AtLeast, uint64(atLeast.number))
	default:
		b.Latest = true
	}
}
