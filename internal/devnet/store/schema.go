// Package store is the query side of graph-node for the local network. From a
// subgraph's entity types it derives the same API (collections with first, skip,
// orderBy and where, time travel by block, _meta) and runs it over a Source.
package store

import (
	"fmt"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"

	"graphgateway/internal/devnet/gql"
)

const commonTypes = `
scalar BigInt
scalar BigDecimal
scalar Bytes
enum OrderDirection { asc desc }
enum _SubgraphErrorPolicy_ { allow deny }
input Block_height { hash: Bytes number: Int number_gte: Int }
input BlockChangedFilter { number_gte: Int! }
type _Block_ { hash: Bytes number: Int! timestamp: Int parentHash: Bytes }
type _Meta_ { block: _Block_! deployment: String! hasIndexingErrors: Boolean! }
`

const rootArguments = "block: Block_height, subgraphError: _SubgraphErrorPolicy_! = deny"

// Schema is a subgraph's API. It is safe for concurrent use.
type Schema struct {
	api      *gql.Schema
	entities map[string]*ast.Definition
	roots    map[string]rootField
}

type rootField struct {
	entity string
	single bool
}

// MustSchema derives the API of entity types and enums that are part of the program.
// The extensions join that API as they are; Source.List resolves their root fields.
func MustSchema(sdl string, extensions ...string) *Schema {
	document, err := parser.ParseSchema(&ast.Source{Input: sdl})
	if err != nil {
		panic(err)
	}
	s := &Schema{entities: map[string]*ast.Definition{}, roots: map[string]rootField{}}
	for _, definition := range document.Definitions {
		if definition.Kind == ast.Object {
			s.entities[definition.Name] = definition
		}
	}
	var types, roots strings.Builder
	for _, definition := range document.Definitions {
		if definition.Kind == ast.Enum {
			writeEnum(&types, definition)
			continue
		}
		s.writeEntity(&types, definition)
		s.writeFilter(&types, definition)
		s.addRoots(&roots, definition.Name)
	}
	s.api = gql.MustSchema(fmt.Sprintf("%s%stype Query {\n%s_meta(block: Block_height): _Meta_\n}\n%s", commonTypes, &types, &roots, strings.Join(extensions, "\n")))
	return s
}

func collectionArguments(entity string) string {
	return fmt.Sprintf("skip: Int = 0, first: Int = 100, orderBy: %[1]s_orderBy, orderDirection: OrderDirection, where: %[1]s_filter", entity)
}

func (s *Schema) addRoots(out *strings.Builder, entity string) {
	name := strings.ToLower(entity[:1]) + entity[1:]
	s.roots[name], s.roots[name+"s"] = rootField{entity, true}, rootField{entity, false}
	fmt.Fprintf(out, "%s(id: ID!, %s): %s\n", name, rootArguments, entity)
	fmt.Fprintf(out, "%ss(%s, %s): [%s!]!\n", name, collectionArguments(entity), rootArguments, entity)
}

func writeEnum(out *strings.Builder, enum *ast.Definition) {
	fmt.Fprintf(out, "enum %s {", enum.Name)
	for _, value := range enum.EnumValues {
		fmt.Fprintf(out, " %s", value.Name)
	}
	out.WriteString(" }\n")
}

func (s *Schema) writeEntity(out *strings.Builder, entity *ast.Definition) {
	var sortable []string
	fmt.Fprintf(out, "type %s {\n", entity.Name)
	for _, field := range entity.Fields {
		if field.Type.Elem != nil {
			fmt.Fprintf(out, "%s(%s): %s\n", field.Name, collectionArguments(field.Type.Name()), field.Type)
			continue
		}
		fmt.Fprintf(out, "%s: %s\n", field.Name, field.Type)
		sortable = append(sortable, field.Name)
		if related := s.entities[field.Type.Name()]; related != nil {
			for _, inner := range related.Fields {
				if s.entities[inner.Type.Name()] == nil {
					sortable = append(sortable, field.Name+"__"+inner.Name)
				}
			}
		}
	}
	fmt.Fprintf(out, "}\nenum %s_orderBy { %s }\n", entity.Name, strings.Join(sortable, " "))
}

func (s *Schema) writeFilter(out *strings.Builder, entity *ast.Definition) {
	fmt.Fprintf(out, "input %[1]s_filter {\n_change_block: BlockChangedFilter\nand: [%[1]s_filter]\nor: [%[1]s_filter]\n", entity.Name)
	for _, field := range entity.Fields {
		operand := field.Type.Name()
		if s.entities[operand] != nil {
			fmt.Fprintf(out, "%s_: %s_filter\n", field.Name, operand)
			operand = "String" // the other entity's id
		}
		if field.Type.Elem != nil {
			continue
		}
		for _, suffix := range operatorsOf(operand) {
			if strings.HasSuffix(suffix, "_in") {
				fmt.Fprintf(out, "%s%s: [%s!]\n", field.Name, suffix, operand)
			} else {
				fmt.Fprintf(out, "%s%s: %s\n", field.Name, suffix, operand)
			}
		}
	}
	out.WriteString("}\n")
}

// operatorsOf returns the suffixes that make a field's filters.
func operatorsOf(scalar string) []string {
	all := []string{"", "_not", "_in", "_not_in", "_gt", "_gte", "_lt", "_lte"}
	switch scalar {
	case "String":
		for _, test := range []string{"_contains", "_starts_with", "_ends_with"} {
			all = append(all, test, "_not"+test, test+"_nocase", "_not"+test+"_nocase")
		}
		return all
	case "ID", "Int", "BigInt", "BigDecimal", "Bytes":
		return all
	default:
		return all[:4]
	}
}
