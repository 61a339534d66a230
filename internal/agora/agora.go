// Package agora prices a query under an indexer's cost model.
//
// An indexer refuses a receipt worth less than its own result, so the aim is
// that result to the wei, oddities included. For the same reason GraphQL text is
// translated before gqlparser reads it: a conforming parser takes texts that the
// indexer's rejects, and the reverse.
//
// Models and queries both come from strangers. The work of compiling and of
// pricing is bounded, and whatever exceeds a bound is ErrTooComplex, never a
// wrong price.
package agora

import (
	"errors"
	"fmt"
	"math"

	"graphgateway/graph"
)

// The errors of Cost that an indexer would meet too.
var (
	ErrVariables    = errors.New("the variables are not a JSON object")
	ErrSyntax       = errors.New("the query is not valid GraphQL")
	ErrNotSupported = errors.New("the query has an operation or a directive that cannot be priced")
	ErrInvalid      = errors.New("the query spreads an undefined fragment")
	ErrNotCosted    = errors.New("a top-level field matches no statement of the cost model")
	ErrModelFailed  = errors.New("the cost model fails on this query")
)

// ErrTooComplex means that pricing exceeded a bound of this package. Indexers
// have no such bounds, so the price is unknown rather than absent.
var ErrTooComplex = errors.New("the cost model or the query is too complex to price")

// Bounds that indexers apply.
const (
	maxModelBytes = 1 << 16
	maxBrackets   = 50  // nested, in GraphQL text
	maxJSONDepth  = 127 // nested, in variables and globals
)

// Our own bounds.
const (
	maxGlobalsBytes = 1 << 16
	maxParentheses  = 64      // nested, in a model's expressions
	maxNodes        = 1 << 17 // selections, values and directives in a query
	maxFragments    = 128     // nested; this is what ends a cycle
	maxDigits       = 300     // in a number as written
	maxBits         = 1024    // in a numerator or a denominator
	maxSteps        = 40_000  // to price one query under one model
	maxCompileSteps = 10 * maxSteps
)

// Model is a compiled cost model. It is immutable and safe for concurrent use.
type Model struct {
	statements []statement
	captures   int     // the most that any statement binds
	flat       *number // the price of every field, if it never varies
	tooComplex bool
	nodes      int // a measure of memory, for Cache
}

// Compile reads a model and its globals, a JSON object or nothing. It fails
// only where an indexer would. A model beyond our own bounds compiles, and
// answers every query with ErrTooComplex.
func Compile(model, globals string) (*Model, error) {
	if len(model) > maxModelBytes {
		return nil, fmt.Errorf("cost model: %d bytes, and indexers take at most %d", len(model), maxModelBytes)
	}
	if len(globals) > maxGlobalsBytes {
		return &Model{tooComplex: true}, nil
	}
	values := variables{text: []byte(globals)}
	if !values.valid() {
		return nil, errors.New("cost model: the globals are not a JSON object")
	}
	m, err := parseModel(model, &values)
	if errors.Is(err, ErrTooComplex) {
		return &Model{tooComplex: true}, nil
	}
	return m, err
}

// Cost returns the price of q, or one of the package's errors.
func (m *Model) Cost(q *Query) (graph.Wei, error) {
	q.prepare()
	if len(q.fields) == 0 {
		return graph.Wei{}, q.err
	}
	if m.tooComplex {
		return graph.Wei{}, ErrTooComplex
	}
	if len(q.captures) < m.captures {
		q.captures = make([]*value, m.captures)
	}
	e := evaluator{steps: maxSteps, variables: &q.variables, captures: q.captures}
	total := e.total(m, q.fields)
	switch {
	case e.err != nil:
		return graph.Wei{}, e.err
	case q.err != nil:
		return graph.Wei{}, q.err
	case !total.finite():
		return graph.Wei{}, ErrModelFailed
	}
	return total.wei(), nil
}

// MinimumFee returns the least that an indexer with this model accepts for q,
// which may be zero. With a nil model, an error or a price beyond 128 bits,
// that is 1 wei. After ErrTooComplex it is 2^128-1, above any budget.
func (m *Model) MinimumFee(q *Query) graph.Wei {
	if m == nil {
		return graph.NewWei(1)
	}
	price, err := m.Cost(q)
	if _, _, fits := price.Uint128(); err == nil && fits {
		return price
	}
	if errors.Is(err, ErrTooComplex) {
		return graph.WeiFromUint128(math.MaxUint64, math.MaxUint64)
	}
	return graph.NewWei(1)
}
