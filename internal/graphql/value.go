package graphql

import (
	"strconv"

	"github.com/vektah/gqlparser/v2/ast"

	"graphgateway/internal/lib/rawjson"
)

// value is as much of a GraphQL value as a block constraint or a condition needs.
type value struct {
	kind   valueKind
	number int32   // a numberValue, or the index of a variableValue
	fields *height // of an objectValue
}

type valueKind uint8

const (
	absentValue valueKind = iota
	nullValue
	trueValue
	numberValue // one that can be a block's
	stringValue
	objectValue
	variableValue
	otherValue
)

// height holds the fields of graph-node's Block_height input.
type height struct{ hash, number, numberGTE value }

// field returns nil for a name that Block_height does not have.
func (h *height) field(name string) *value {
	switch name {
	case "hash":
		return &h.hash
	case "number":
		return &h.number
	case "number_gte":
		return &h.numberGTE
	default:
		return nil
	}
}

// number reads a block number, which in graph-node is a 32-bit integer.
func number(digits string) value {
	n, err := strconv.ParseInt(digits, 10, 32)
	if err != nil || n < 0 {
		return value{kind: otherValue}
	}
	return value{kind: numberValue, number: int32(n)}
}

// literal converts a value in the query text.
func (c compiler) literal(v *ast.Value) value {
	if v == nil || v.Kind != ast.ObjectValue {
		return c.scalar(v)
	}
	fields := new(height)
	for _, child := range v.Children {
		if field := fields.field(child.Name); field != nil {
			*field = c.scalar(child.Value)
		}
	}
	return value{kind: objectValue, fields: fields}
}

func (c compiler) scalar(v *ast.Value) value {
	switch {
	case v == nil:
		return value{}
	case v.Kind == ast.Variable:
		if i, declared := c.index[v.Raw]; declared {
			return value{kind: variableValue, number: int32(i)}
		}
		return value{kind: nullValue} // whatever the client's variables hold
	case v.Kind == ast.NullValue:
		return value{kind: nullValue}
	case v.Kind == ast.IntValue:
		return number(v.Raw)
	case v.Kind == ast.StringValue, v.Kind == ast.BlockValue:
		return value{kind: stringValue}
	case v.Kind == ast.BooleanValue && v.Raw == "true":
		return value{kind: trueValue}
	default:
		return value{kind: otherValue}
	}
}

// jsonValue converts the valid JSON text of a variable.
func jsonValue(raw []byte) value {
	if raw[0] != '{' {
		return jsonScalar(raw)
	}
	fields := new(height)
	err := rawjson.Members(raw, func(key, member []byte) error {
		if field := fields.field(string(key)); field != nil {
			*field = jsonScalar(member)
		}
		return nil
	})
	if err != nil {
		return value{kind: otherValue}
	}
	return value{kind: objectValue, fields: fields}
}

func jsonScalar(raw []byte) value {
	switch raw[0] {
	case 'n':
		return value{kind: nullValue}
	case 't':
		return value{kind: trueValue}
	case '"':
		return value{kind: stringValue}
	case 'f', '[', '{':
		return value{kind: otherValue}
	default:
		return number(string(raw))
	}
}
