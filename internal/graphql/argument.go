package graphql

import (
	"encoding/json"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"

	"graphgateway/internal/lib/rawjson"
)

// maxResolvedBytes bounds the arguments of one Edit, which may all repeat a long variable.
const maxResolvedBytes = 8 << 20

// Argument returns a field's argument as JSON, with its variables resolved; null
// if it is absent. An enum value becomes a string. A string that JSON could not
// hold as it is written, such as a block string, becomes U+FFFD.
func (e *Editor) Argument(field *ast.Field, name string) json.RawMessage {
	argument := field.Arguments.ForName(name)
	if argument == nil {
		return json.RawMessage("null")
	}
	out := e.appendJSON(nil, argument.Value)
	e.resolved += len(out)
	return out
}

func (e *Editor) appendJSON(out []byte, v *ast.Value) []byte {
	if e.resolved+len(out) > maxResolvedBytes {
		e.err = refuse(TooDeep, "the query's arguments expand to more than %d bytes", maxResolvedBytes)
		return append(out, "null"...)
	}
	switch v.Kind {
	case ast.Variable:
		return append(out, e.variable(v.Raw)...)
	case ast.EnumValue:
		return append(out, `"`+v.Raw+`"`...)
	case ast.StringValue, ast.BlockValue:
		start := v.Position.Start
		written := []byte(e.request.Query[start:v.Position.End])
		// In the outline, a block string is an empty one that starts at its second quote.
		if _, err := rawjson.Length(written); err != nil || strings.HasPrefix(e.request.Query[start-1:], blockQuote) {
			return append(out, `"\ufffd"`...)
		}
		return append(out, written...)
	case ast.ListValue, ast.ObjectValue:
		brackets := "[]"
		if v.Kind == ast.ObjectValue {
			brackets = "{}"
		}
		out = append(out, brackets[0])
		for i, child := range v.Children {
			if i > 0 {
				out = append(out, ',')
			}
			if v.Kind == ast.ObjectValue {
				out = append(out, `"`+child.Name+`":`...)
			}
			out = e.appendJSON(out, child.Value)
		}
		return append(out, brackets[1])
	default:
		return append(out, v.Raw...)
	}
}

// variable follows the same rules as bind.
func (e *Editor) variable(name string) []byte {
	if e.variables == nil {
		e.variables = map[string][]byte{}
		for _, v := range e.definition.VariableDefinitions {
			if v.DefaultValue != nil {
				e.variables[v.Variable] = e.appendJSON(nil, v.DefaultValue)
			}
		}
		// bind has read them, or there are none.
		_ = rawjson.Members(e.request.Variables, func(key, raw []byte) error {
			if i, declared := e.compiler.index[string(key)]; declared && !e.compiler.variables[i].fixed {
				e.variables[string(key)] = raw
			}
			return nil
		})
	}
	if raw := e.variables[name]; raw != nil {
		return raw
	}
	return []byte("null")
}
