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

	"github.com/vektah/gqlparser/v2"
	"github.com/vektah/gqlparser/v2/ast"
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
	Unattestable bool // another node might not have failed
}

func (e *Error) Error() string { return e.Message }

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

// ErrorBody returns the answer that reports err.
func ErrorBody(err error) []byte { return new(Answer).Fail(err).Body() }

// Request is the body of a GraphQL POST.
type Request struct {
	Query     string
	Variables json.RawMessage
}

// ParseRequest reads a JSON object with a string "query".
func ParseRequest(body []byte) (Request, error) {
	var fields map[string]json.RawMessage // a struct would match "Query" too
	if err := json.Unmarshal(body, &fields); err != nil {
		return Request{}, err
	}
	var query *string
	if json.Unmarshal(fields["query"], &query) != nil || query == nil {
		return Request{}, errors.New("missing field `query`")
	}
	return Request{Query: *query, Variables: fields["variables"]}, nil
}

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
		return nil, &Error{Message: err.Error()}
	}
	s.parsed.Put(query, document, len(query)+1)
	return document, nil
}

// Plan returns a query's root fields.
func (s *Schema) Plan(request Request) ([]*Field, error) {
	document, err := s.Parse(request.Query)
	if err != nil {
		return nil, err
	}
	var variables map[string]any
	if len(request.Variables) > 0 {
		decoder := json.NewDecoder(bytes.NewReader(request.Variables))
		decoder.UseNumber()
		if decoder.Decode(&variables) != nil {
			return nil, Unattestablef("Invalid query variables provided")
		}
	}
	return plan(s.types, document, variables)
}

// Run returns the members of "data" for some root fields, without the braces.
func (s *Schema) Run(root Object, fields []*Field) ([]byte, error) {
	out := writer{buf: make([]byte, 0, 1024)}
	if err := out.object(introspectable(s.types, root), fields); err != nil {
		return nil, err
	}
	return out.buf[1 : len(out.buf)-1], nil
}

// Execute returns the answer to a query on root.
func (s *Schema) Execute(request Request, root Object) []byte {
	fields, err := s.Plan(request)
	if err != nil {
		return ErrorBody(err)
	}
	data, err := s.Run(root, fields)
	if err != nil {
		return ErrorBody(err)
	}
	return new(Answer).Add(data).Body()
}
