// Package gql executes GraphQL queries for the local network, in the manner of
// graph-node: there is no validation pass, operationName is ignored, and an
// error replaces all data of the root fields that were run together.
// Depth, field count and answer size are bounded.
package gql

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/vektah/gqlparser/v2"
	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/gqlerror"
	"github.com/vektah/gqlparser/v2/parser"

	"graphgateway/internal/devnet/memo"
)

const (
	maxDepth       = 255
	maxFields      = 20_000 // after fragments are expanded
	maxTokens      = 200_000
	maxAnswerBytes = 64 << 20
	queryCacheSize = 256 << 10 // bytes of query text; the trees are many times that
)

// Args are a field's arguments after coercion: int64, bool, string (enums and
// custom scalars too), []any or map[string]any. An explicit null is a nil entry.
type Args map[string]any

// Object resolves its fields to nil, a bool, an int64, a string, a fmt.Stringer,
// a json.RawMessage, an Object, a []Object or a []string.
type Object interface {
	Resolve(field string, args Args) (any, error)
}

// Map is an Object whose fields take no arguments.
type Map map[string]any

// Resolve implements Object.
func (m Map) Resolve(field string, _ Args) (any, error) { return m[field], nil }

// Func is an Object that computes its fields.
type Func func(field string, args Args) (any, error)

// Resolve implements Object.
func (f Func) Resolve(field string, args Args) (any, error) { return f(field, args) }

// Error is a GraphQL error. Its text is capitalised as graph-node's is.
type Error struct {
	Message      string
	Unattestable bool   // another node might not have failed
	At           *Place // only some kinds of error have one
}

func (e *Error) Error() string { return e.Message }

// Place is a line and column of the query. It is zero for a place in a schema that graph-node generates.
type Place struct{ Line, Column int }

func errorAt(position *ast.Position, format string, args ...any) error {
	var at Place
	if position != nil {
		at = Place{position.Line, position.Column}
	}
	return &Error{Message: fmt.Sprintf(format, args...), At: &at}
}

// Errorf returns an attestable error.
func Errorf(format string, args ...any) error {
	return &Error{Message: fmt.Sprintf(format, args...)}
}

// Unattestablef returns an error that removes the attestation.
func Unattestablef(format string, args ...any) error {
	return &Error{Message: fmt.Sprintf(format, args...), Unattestable: true}
}

// Attestable reports whether every node would fail with err.
func Attestable(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && !failure.Unattestable
}

// Request is the body of a GraphQL POST.
type Request struct {
	Query     string
	Variables json.RawMessage
}

// ParseRequest reads a JSON object with a string "query". Its errors have graph-node's words.
func ParseRequest(body []byte) (Request, error) {
	var fields map[string]json.RawMessage // a struct would match "Query" too
	err := json.Unmarshal(body, &fields)
	if _, malformed := errors.AsType[*json.SyntaxError](err); malformed {
		return Request{}, err
	}
	var query *string
	switch {
	case fields == nil:
		return Request{}, Errorf("Request data is not an object")
	case fields["query"] == nil:
		return Request{}, Errorf(`The "query" field is missing in request data`)
	case json.Unmarshal(fields["query"], &query) != nil || query == nil:
		return Request{}, Errorf(`The "query" field is not a string`)
	}
	return Request{Query: *query, Variables: fields["variables"]}, nil
}

// ErrVariables is for variables that are no object. graph-node refuses such a request whole.
var ErrVariables = Unattestablef("Invalid query variables provided")

// Schema is safe for concurrent use.
type Schema struct {
	types  *ast.Schema
	parsed *memo.Cache[string, *ast.QueryDocument]
}

// MustSchema loads a schema that is part of the program. Its abstract types
// may have one implementation each.
func MustSchema(sdl string) *Schema {
	types := gqlparser.MustLoadSchema(&ast.Source{Input: sdl})
	for name := range types.Directives {
		if name != "skip" && name != "include" && name != "deprecated" {
			delete(types.Directives, name) // the parser's prelude has more than is executed here
		}
	}
	return &Schema{types: types, parsed: memo.New[string, *ast.QueryDocument](queryCacheSize)}
}

// Parse returns a query's syntax tree, which is shared and must not be changed.
func (s *Schema) Parse(query string) (*ast.QueryDocument, error) {
	if document, ok := s.parsed.Get(query); ok {
		return document, nil
	}
	document, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: query}, maxTokens)
	if err != nil {
		failure := &Error{Message: err.Error()}
		if syntax, ok := errors.AsType[*gqlerror.Error](err); ok && len(syntax.Locations) > 0 {
			failure.Message, failure.At = syntax.Message, &Place{syntax.Locations[0].Line, syntax.Locations[0].Column}
		}
		return nil, failure
	}
	if len(document.Operations)+len(document.Fragments) == 0 {
		return nil, &Error{Message: "Unexpected end of input", At: &Place{1, 1}}
	}
	s.parsed.Put(query, document, len(query)+1)
	return document, nil
}

// Read parses a request's query and variables.
func (s *Schema) Read(request Request) (document *ast.QueryDocument, variables map[string]any, err error) {
	if document, err = s.Parse(request.Query); err != nil {
		return nil, nil, err
	}
	if len(request.Variables) > 0 {
		decoder := json.NewDecoder(bytes.NewReader(request.Variables))
		decoder.UseNumber()
		if decoder.Decode(&variables) != nil {
			return nil, nil, ErrVariables
		}
	}
	return document, variables, nil
}

// Plan returns a query's root fields.
func (s *Schema) Plan(request Request) ([]*Field, error) {
	document, variables, err := s.Read(request)
	if err != nil {
		return nil, err
	}
	return plan(s.types, document, variables)
}

// rootOrder puts these after the entities, wherever the query has them.
var rootOrder = map[string]int{"_meta": 1, "__typename": 1, "__schema": 2, "__type": 2, "_logs": 3}

// Run returns the members of "data" for some root fields, without the braces.
func (s *Schema) Run(root Object, fields []*Field) ([]byte, error) {
	fields = slices.Clone(fields)
	slices.SortStableFunc(fields, func(a, b *Field) int { return rootOrder[a.Name] - rootOrder[b.Name] })
	out := writer{buf: make([]byte, 0, 1024)}
	if err := out.object(introspectable(s.types, root), fields); err != nil {
		return nil, err
	}
	return out.buf[1 : len(out.buf)-1], nil
}

// Execute adds to answer what a whole query on root gives.
func (s *Schema) Execute(request Request, root Object, answer *Answer) {
	fields, err := s.Plan(request)
	var data []byte
	if err == nil {
		data, err = s.Run(root, fields)
	}
	if err != nil {
		answer.Fail(err)
	} else {
		answer.Add(data)
	}
}
