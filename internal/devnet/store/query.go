package store

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/memo"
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
	FirstError       uint64 // the first block with indexing errors, or 0
	MaxFirst         int    // 0: graph-node's default
	NoTimestamps     bool
	ColumnFirst      bool // in an error's locations
	OldOrError       bool // that of versions before 0.40
	// Uncached, if set, reports the blocks that the block cache lacks.
	Uncached func(number uint64) bool
	// Cache, if set, is the query cache.
	Cache *memo.Cache[string, []byte]
	// List resolves a root field of the schema's extensions.
	List func(field string, args gql.Args, block uint64) Rows
	// Table returns all entities of a type as they were at a block.
	Table func(entity string, block uint64) Rows
}

// Result is what graph-node answers.
type Result struct {
	Body       []byte
	Attestable bool
	Executed   bool // else the graph-indexed header is null
	Crashed    bool // graph-node closes the connection with no reply
}

var (
	errIndexing  = gql.Unattestablef("indexing_error")
	errMixedLogs = gql.Unattestablef("The _logs query cannot be combined with other entity queries in the same request")
)

// group is adjacent root fields with the same block argument, which succeed or fail together.
type group struct {
	constraint map[string]any
	block      uint64
	fields     []*gql.Field
}

// Query answers a request.
func (s *Schema) Query(source Source, request gql.Request) Result {
	answer := gql.Answer{ColumnFirst: source.ColumnFirst}
	groups, err := s.locate(source, request)
	if err != nil {
		answer.Fail(err)
	}
	for _, g := range groups {
		s.run(source, g, &answer)
	}
	return Result{Body: answer.Body(), Attestable: answer.Attestable(), Executed: err == nil, Crashed: errors.Is(err, gql.ErrUndefinedFragment)}
}

func (s *Schema) locate(source Source, request gql.Request) (groups []group, err error) {
	fields, err := s.api.Plan(request)
	if err != nil {
		return nil, err
	}
	for _, field := range fields {
		constraint, _ := field.Args["block"].(map[string]any)
		if len(groups) == 0 || !maps.Equal(groups[len(groups)-1].constraint, constraint) {
			block, err := source.blockFor(constraint)
			if err != nil {
				return nil, err
			}
			groups = append(groups, group{constraint: constraint, block: block})
		}
		last := &groups[len(groups)-1]
		last.fields = append(last.fields, field)
	}
	return groups, nil
}

func (s *Schema) run(source Source, g group, answer *gql.Answer) {
	root := gql.Func(func(field string, args gql.Args) (any, error) { return s.resolveRoot(source, g, field, args) })
	data, err := s.execute(source, g, root)
	if err != nil {
		answer.Fail(source.word(err))
		return
	}
	if source.hasErrors(g.block) && slices.ContainsFunc(g.fields, func(f *gql.Field) bool { return f.Key != "_meta" }) {
		answer.Fail(errIndexing)
		// _meta takes no subgraphError, so it too denies its group's entities.
		if slices.ContainsFunc(g.fields, func(f *gql.Field) bool { return f.Args["subgraphError"] != "allow" }) {
			kept := slices.DeleteFunc(g.fields, func(f *gql.Field) bool { return f.Key != "_meta" && f.Key != "__schema" && f.Key != "__type" })
			if len(kept) == 0 {
				return
			}
			data, _ = s.api.Run(root, kept) // they have just run well
		}
	}
	answer.Add(data)
}

// execute goes through the query cache. Its key has no hash for a block that
// was asked for by number, so such an entry outlives a reorg.
func (s *Schema) execute(source Source, g group, root gql.Object) ([]byte, error) {
	if slices.ContainsFunc(g.fields, func(f *gql.Field) bool { return f.Name == "_logs" }) &&
		slices.ContainsFunc(g.fields, func(f *gql.Field) bool { return f.Name[0] != '_' }) {
		return nil, errMixedLogs
	}
	if source.Cache == nil {
		return s.api.Run(root, g.fields)
	}
	key := fmt.Sprint(source.Deployment, g.block, source.hashOf(g), g.fields)
	if data, ok := source.Cache.Get(key); ok {
		return data, nil
	}
	data, err := s.api.Run(root, g.fields)
	if err == nil {
		source.Cache.Put(key, data, len(key)+cap(data))
	}
	return data, err
}

func (s Source) hasErrors(block uint64) bool { return s.FirstError != 0 && s.FirstError <= block }

func (s *Schema) resolveRoot(source Source, g group, field string, args gql.Args) (any, error) {
	if field == "_meta" {
		return source.meta(g), nil
	}
	limit := int64(cmp.Or(source.MaxFirst, defaultMaxFirst))
	root, ok := s.roots[field]
	if !ok {
		return collection(source.List(field, args, g.block), args, limit)
	}
	rows := source.Table(root.entity, g.block)
	if !root.single {
		return collection(rows, args, limit)
	}
	found, err := collection(rows, gql.Args{"first": int64(1), "where": map[string]any{"id": args["id"]}}, limit)
	if len(found) == 0 {
		return nil, err
	}
	return found[0], nil
}

// hashOf is nil for a block that was asked for by number: graph-node knows no more of it.
func (s Source) hashOf(g group) any {
	if asked := g.constraint["hash"]; asked != nil || g.constraint["number"] != nil {
		return asked
	}
	return s.Chain.Block(g.block).Hash
}

func (s Source) meta(g group) gql.Object {
	described := gql.Map{"number": int64(g.block), "hash": s.hashOf(g)}
	if described["hash"] != nil && (s.Uncached == nil || !s.Uncached(g.block)) {
		if g.block > 0 {
			described["parentHash"] = s.Chain.Block(g.block - 1).Hash
		}
		if !s.NoTimestamps {
			described["timestamp"] = s.Chain.Block(g.block).Time.Unix()
		}
	}
	return gql.Map{"block": described, "deployment": s.Deployment, "hasIndexingErrors": s.hasErrors(g.block)}
}

// blockFor returns the block that a root field reads.
func (s Source) blockFor(constraint map[string]any) (uint64, error) {
	if constraint == nil {
		return s.Latest, nil
	}
	invalid := func() (uint64, error) { return 0, gql.InvalidArgument("block", constraint) }
	if given, ok := constraint["hash"]; ok {
		text, isText := given.(string)
		spelled, err := hex.DecodeString(strings.TrimPrefix(text, "0x"))
		if !isText || err != nil {
			return invalid()
		}
		if len(spelled) == len(graph.Hash{}) {
			if number, known := s.Chain.Find(graph.Hash(spelled)); known {
				return number, s.has(int64(number))
			}
		}
		return 0, gql.Errorf("Failed to decode `block.hash` value: `no block with that hash found`")
	}
	given, exact := constraint["number"]
	if !exact {
		given = constraint["number_gte"]
	}
	switch number, ok := given.(int64); {
	case !ok:
		return invalid()
	case exact:
		return uint64(number), s.has(number)
	case number > int64(s.Latest):
		return 0, s.notYet("block.number_gte", number)
	default:
		return s.Latest, nil
	}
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
