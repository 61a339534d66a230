package store

import (
	"errors"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

// Chain names the blocks of the indexed chain.
type Chain interface {
	Block(number uint64) graph.Block
	Find(hash graph.Hash) (number uint64, ok bool)
}

// Source is one node's copy of a deployment.
type Source struct {
	Deployment       string
	Chain            Chain
	Earliest, Latest uint64
	// Table returns all entities of a type as they were at a block.
	Table func(entity string, block uint64) Rows
}

// Result is what graph-node answers.
type Result struct {
	Body       []byte
	Attestable bool
	Parsed     bool // else there is no graph-indexed header
	Executed   bool // else that header is null
}

// Query answers a request.
func (s *Schema) Query(source Source, request gql.Request) Result {
	body, err := s.api.Execute(request, gql.Func(func(field string, args gql.Args) (any, error) {
		return s.resolveRoot(source, field, args)
	}))
	if err == nil {
		return Result{Body: body, Attestable: true, Parsed: true, Executed: true}
	}
	failure, ok := errors.AsType[*gql.Error](err)
	if ok && failure.Syntax {
		return Result{Body: append(gql.AppendString([]byte(`{"QueryError":{"ParseError":`), failure.Message), "}}"...)}
	}
	return Result{Body: gql.ErrorBody(err), Attestable: ok && !failure.Unattestable, Parsed: true}
}

func (s *Schema) resolveRoot(source Source, field string, args gql.Args) (any, error) {
	constraint, _ := args["block"].(map[string]any)
	block, err := source.blockFor(constraint)
	if err != nil {
		return nil, err
	}
	if field == "_meta" {
		return source.meta(block), nil
	}
	root := s.roots[field]
	rows := source.Table(root.entity, block)
	if !root.single {
		return s.collection(rows, args)
	}
	found, err := s.collection(rows, gql.Args{"first": int64(1), "where": map[string]any{"id": args["id"]}})
	if len(found) == 0 {
		return nil, err
	}
	return found[0], nil
}

func (s Source) meta(number uint64) gql.Object {
	block := s.Chain.Block(number)
	described := gql.Map{"number": int64(number), "hash": block.Hash, "timestamp": block.Time.Unix()}
	if number > 0 {
		described["parentHash"] = s.Chain.Block(number - 1).Hash
	}
	return gql.Map{"block": described, "deployment": s.Deployment, "hasIndexingErrors": false}
}

// blockFor returns the block that a root field reads.
func (s Source) blockFor(constraint map[string]any) (uint64, error) {
	if text, ok := constraint["hash"].(string); ok {
		hash, err := graph.ParseHash(text)
		number, known := s.Chain.Find(hash)
		if err != nil || !known {
			return 0, gql.Errorf("Failed to decode `block.hash` value: `no block with that hash found`")
		}
		return number, s.has(int64(number))
	}
	if number, ok := constraint["number"].(int64); ok {
		return uint64(number), s.has(number)
	}
	if number, ok := constraint["number_gte"].(int64); ok && number > int64(s.Latest) {
		return 0, s.notYet("block.number_gte", number)
	}
	return s.Latest, nil
}

func (s Source) has(number int64) error {
	switch {
	case number > int64(s.Latest):
		return s.notYet("block.number", number)
	case number < int64(s.Earliest):
		return gql.Errorf("Failed to decode `block.number` value: `subgraph %s only has data starting at block number %d "+
			"and data for block number %d is therefore not available`", s.Deployment, s.Earliest, number)
	default:
		return nil
	}
}

func (s Source) notYet(argument string, number int64) error {
	return gql.Errorf("Failed to decode `%s` value: `subgraph %s has only indexed up to block number %d "+
		"and data for block number %d is therefore not yet available`", argument, s.Deployment, s.Latest, number)
}
