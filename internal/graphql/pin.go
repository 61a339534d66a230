package graphql

import (
	"math"
	"strconv"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
)

// Pin returns r with every root field that reads the latest block reading block at
// instead, or r itself if there is none. A number_gte is replaced, so the caller
// must choose a block that is not below r.Blocks.AtLeast. A block argument that
// graph-node refuses stays, for the client to see that error.
func (p *Parser) Pin(r *Request, at uint64) (*Request, error) {
	return p.Edit(r, func(e *Editor) error {
		for _, field := range e.blockReaders() {
			if readsLatest(e.block(field)) {
				e.setBlock(field, at)
			}
		}
		return nil
	})
}

// PinAll makes every root field read the block of that number, except those
// that name an earlier number themselves.
func (e *Editor) PinAll(number uint64) {
	for _, field := range e.blockReaders() {
		own := evaluation{values: e.values}
		own.constrain(e.block(field))
		if !own.blocks.Exact || own.blocks.MinExact > number {
			e.setBlock(field, number)
		}
	}
}

// blockReaders lists the root fields that take a block, each once. It includes
// those that a directive skips, since fields of one name must keep equal arguments.
func (e *Editor) blockReaders() []*ast.Field {
	var (
		fields []*ast.Field
		seen   = map[string]bool{}
		walk   func(typeCondition string, set ast.SelectionSet)
	)
	walk = func(typeCondition string, set ast.SelectionSet) {
		if typeCondition != "" && typeCondition != "Query" {
			return // never runs at the root, though it may below
		}
		for _, selection := range set {
			switch s := selection.(type) {
			case *ast.Field:
				if !strings.HasPrefix(s.Name, "__") && s.Name != "_logs" {
					fields = append(fields, s)
				}
			case *ast.InlineFragment:
				walk(s.TypeCondition, s.SelectionSet)
			case *ast.FragmentSpread:
				if f := e.fragments[s.Name]; !seen[s.Name] {
					seen[s.Name] = true
					walk(f.TypeCondition, f.SelectionSet)
				}
			}
		}
	}
	walk("", e.Root())
	return fields
}

// block returns a field's block argument with its variables resolved.
func (e *Editor) block(field *ast.Field) value {
	argument := field.Arguments.ForName("block")
	if argument == nil {
		return value{kind: nullValue}
	}
	block := e.resolve(argument.Value)
	if h := block.fields; h != nil {
		bound := evaluation{values: e.values}
		block.fields = &height{bound.resolve(h.hash), bound.resolve(h.number), bound.resolve(h.numberGTE)}
	}
	return block
}

func readsLatest(block value) bool {
	if h := block.fields; h != nil {
		return h.hash.kind == absentValue && h.number.kind == absentValue && h.numberGTE.kind == numberValue
	}
	return block.kind == nullValue
}

func (e *Editor) setBlock(field *ast.Field, at uint64) {
	block := "{number: " + strconv.FormatUint(at, 10) + "}"
	if at > math.MaxInt32 {
		e.err = refuse(Invalid, "block %d is beyond what graph-node can name", at)
	}
	if argument := field.Arguments.ForName("block"); argument != nil {
		start := argument.Value.Position.Start
		e.replace(start, e.valueEnd(start), block)
	} else if len(field.Arguments) > 0 {
		e.insert(field.Arguments[0].Position.Start, "block: "+block+", ")
	} else {
		e.insert(e.nameEnd(field), "(block: "+block+")")
	}
}
