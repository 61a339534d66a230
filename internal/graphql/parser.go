// Package graphql reads a client's request as an indexer will read it, and
// finds the blocks that it asks for.
//
// The client's bytes are what indexers get, so that the client can check the
// attestation. Only a request that indexer-service or graph-node would not take
// as it is gets rebuilt, as plain JSON with one operation. Where graph-node
// departs from the GraphQL specification, this package follows graph-node, and
// what it cannot judge without the schema it leaves to the indexer.
//
// SplitBatch and Persisted come before a Parser, and give it plain requests.
// Pin and Edit make another request from one, by changing its text in place.
//
// The work is linear in the size of the request, whatever its fragments do.
package graphql

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"unicode/utf8"

	"graphgateway/internal/lib/rawjson"
	"graphgateway/internal/lib/text"
)

// Request is a query that is ready for indexers. It may alias the client's body.
type Request struct {
	Body      []byte          // what indexers get
	Query     string          // the query text in Body
	Variables json.RawMessage // the object in Body; nil if there is none
	Blocks    Blocks
}

// Kind sorts refusals by the HTTP status that they deserve.
type Kind int

// The kinds of Error.
const (
	Malformed        Kind = iota + 1 // not a GraphQL-over-HTTP request: 400
	UnsupportedMedia                 // 415
	Invalid                          // syntax, variables, no such operation
	TooDeep                          // over the depth limit, or a fragment explosion
	MutationOverGet                  // 405
	UnknownHash                      // of a persisted query
	WrongHash                        // for the text that came with it
	UnknownVersion                   // of the protocol for persisted queries
)

// Error is a refusal. Every error of this package is one, or wraps one.
type Error struct {
	Kind    Kind
	Message string // goes after "bad query: "; bounded, valid UTF-8
}

func (e *Error) Error() string { return e.Message }

const maxMessageBytes = 300

func refuse(kind Kind, format string, args ...any) error {
	return &Error{kind, text.Clip(fmt.Sprintf(format, args...), maxMessageBytes)}
}

// Options configure a Parser.
type Options struct {
	MaxDepth int // of brackets, and of selections through fragments; 0 means 256
}

const defaultMaxDepth = 256

// A syntax tree can be a hundred times the size of its text, so only a few
// longer texts are parsed at once, and only one of the longest.
const (
	shortQueryBytes  = 4 << 10
	mediumQueryBytes = 64 << 10
	mediumParses     = 8
)

// Parser reads requests. It is safe for concurrent use.
type Parser struct {
	maxDepth     int
	cache        cache
	medium, long chan struct{} // hold a token for each such text being parsed
}

// NewParser returns a Parser with an empty cache.
func NewParser(options Options) *Parser {
	return &Parser{
		maxDepth: cmp.Or(options.MaxDepth, defaultMaxDepth),
		medium:   make(chan struct{}, mediumParses),
		long:     make(chan struct{}, 1),
	}
}

// Post reads the body of a POST request.
func (p *Parser) Post(contentType string, body []byte) (*Request, error) {
	media, err := parseMediaType(contentType, body)
	if err != nil {
		return nil, err
	}
	if body, err = toUTF8(body, media.charset); err != nil {
		return nil, err
	}
	if media.bareQuery {
		return p.request(parameters{query: quote(string(body))})
	}
	params, err := readBody(body)
	if err != nil {
		return nil, err
	}
	return p.request(params)
}

// Get reads the URL parameters of a GET request.
func (p *Parser) Get(values url.Values) (*Request, error) {
	params, err := readURL(values)
	if err != nil {
		return nil, err
	}
	return p.request(params)
}

func (p *Parser) request(params parameters) (*Request, error) {
	if err := params.checkTypes(); err != nil {
		return nil, err
	}
	op, err := p.operation(params)
	if err != nil {
		return nil, err
	}
	if op.mutation {
		if params.overGet {
			return nil, refuse(MutationOverGet, "mutations are not supported, and never over GET")
		}
		return nil, refuse(Invalid, "mutations are not supported: subgraphs are read-only")
	}
	blocks, err := op.blocks(params.variables)
	if err != nil {
		return nil, err
	}
	request := &Request{Body: params.body, Query: op.text, Variables: params.variables, Blocks: blocks}
	switch {
	case op.extracted:
		request.Body = buildBody(quote(op.text), params.variables)
	case params.body == nil:
		request.Body = buildBody(params.query, params.variables)
	}
	if op.subscription {
		return nil, &Subscription{request}
	}
	return request, nil
}

// operation returns the analysis of the operation that params select.
func (p *Parser) operation(params parameters) (*operation, error) {
	if op := p.cache.get(params.query, params.operationName); op != nil {
		return op, nil
	}
	query, err := unquote("query", params.query)
	if err != nil {
		return nil, err
	}
	name, err := unquote("operationName", params.operationName)
	if err != nil {
		return nil, err
	}
	defer p.enterLane(len(query))()
	op, err := analyse(string(query), string(name), p.maxDepth)
	if err != nil {
		return nil, err
	}
	p.cache.put(params.query, params.operationName, op)
	return op, nil
}

// enterLane waits until a text of that size may be parsed.
func (p *Parser) enterLane(size int) (leave func()) {
	if size <= shortQueryBytes {
		return func() {}
	}
	lane := p.medium
	if size > mediumQueryBytes {
		lane = p.long
	}
	lane <- struct{}{}
	return func() { <-lane }
}

// unquote decodes a parameter that is a JSON string, or absent.
func unquote(parameter string, quoted []byte) ([]byte, error) {
	if quoted == nil {
		return nil, nil
	}
	decoded, _, err := rawjson.Unquote(nil, quoted)
	if err != nil || !utf8.Valid(decoded) {
		return nil, refuse(Malformed, "%q is not valid Unicode", parameter)
	}
	return decoded, nil
}
