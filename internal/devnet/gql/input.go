package gql

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
)

// enum is a bare name in a query, which unlike a string is no scalar's value.
type enum string

// bind checks the given variables and applies defaults. Values stay as JSON has
// them until an argument uses them.
func (p *planner) bind(definitions ast.VariableDefinitionList, given map[string]any) error {
	var problems []error
	for _, definition := range definitions {
		name := definition.Variable
		value, ok := given[name]
		if !ok && definition.DefaultValue != nil {
			value, ok = p.literal(definition.DefaultValue), true
		}
		switch kind := p.schema.Types[definition.Type.Name()]; {
		case kind == nil || !kind.IsInputType():
			problems = append(problems, errorAt(definition.Position, "Variable `%s` must have an input type", name))
		case ok:
			if _, ok := p.coerce(value, definition.Type); !ok {
				return invalidValue(definition.Position, name, value)
			}
			p.variables[name] = value
		case definition.Type.NonNull:
			problems = append(problems, errorAt(definition.Position, "No value provided for required variable `%s`", name))
		}
	}
	return errors.Join(problems...)
}

// InvalidArgument returns the error for a value that an argument cannot take.
func InvalidArgument(name string, value any) error { return invalidValue(nil, name, value) }

func invalidValue(at *ast.Position, name string, value any) error {
	return errorAt(at, "Invalid value provided for argument `%s`: %s", name, spell(value))
}

// spell writes a value as graph-node's messages do.
func spell(value any) string {
	var parts []string
	switch v := value.(type) {
	case bool:
		return "Boolean(" + strconv.FormatBool(v) + ")"
	case string:
		return "String(" + strconv.Quote(v) + ")"
	case enum:
		return "Enum(" + strconv.Quote(string(v)) + ")"
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return spell(n)
		}
		return "Float(" + v.String() + ")"
	case int64:
		return "Int(Number(" + strconv.Itoa(int(int32(v))) + "))" // it wraps there too
	case []any:
		for _, element := range v {
			parts = append(parts, spell(element))
		}
		return "List([" + strings.Join(parts, ", ") + "])"
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			parts = append(parts, strconv.Quote(key)+": "+spell(v[key]))
		}
		return "Object({" + strings.Join(parts, ", ") + "})"
	default:
		return "Null"
	}
}

// arguments ignores those that the field does not take.
func (p *planner) arguments(definitions ast.ArgumentDefinitionList, given ast.ArgumentList) (Args, error) {
	args := make(Args, len(definitions))
	var problems []error
	for _, definition := range definitions {
		written := definition.DefaultValue
		if argument := given.ForName(definition.Name); argument != nil {
			written = argument.Value
		}
		switch {
		case written != nil:
			var ok bool
			if args[definition.Name], ok = p.coerce(p.literal(written), definition.Type); !ok {
				problems = append(problems, InvalidArgument(definition.Name, p.literal(written)))
			}
		case definition.Type.NonNull:
			problems = append(problems, errorAt(nil, "No value provided for required argument: `%s`", definition.Name))
		}
	}
	return args, errors.Join(problems...)
}

// literal returns a value as if it had been read from JSON. A variable that has none is null.
func (p *planner) literal(v *ast.Value) any {
	switch v.Kind {
	case ast.Variable:
		return p.variables[v.Raw]
	case ast.IntValue, ast.FloatValue:
		return json.Number(v.Raw)
	case ast.BooleanValue:
		return v.Raw == "true"
	case ast.NullValue:
		return nil
	case ast.EnumValue:
		return enum(v.Raw)
	case ast.ListValue:
		list := make([]any, len(v.Children))
		for i, child := range v.Children {
			list[i] = p.literal(child.Value)
		}
		return list
	case ast.ObjectValue:
		object := map[string]any{}
		for _, child := range v.Children {
			object[child.Name] = p.literal(child.Value)
		}
		return object
	default:
		return v.Raw
	}
}

func (p *planner) coerce(value any, to *ast.Type) (any, bool) {
	if value == nil {
		return nil, !to.NonNull
	}
	if to.Elem != nil {
		return p.coerceList(value, to.Elem)
	}
	switch definition := p.schema.Types[to.NamedType]; definition.Kind {
	case ast.InputObject:
		return p.coerceObject(value, definition)
	case ast.Enum:
		name, _ := value.(string)
		if bare, ok := value.(enum); ok {
			name = string(bare)
		}
		return name, definition.EnumValues.ForName(name) != nil
	default:
		return coerceScalar(value, definition.Name)
	}
}

func (p *planner) coerceList(value any, element *ast.Type) (any, bool) {
	given, ok := value.([]any)
	if !ok {
		return nil, false // the specification would wrap it
	}
	list := make([]any, len(given))
	for i := range given {
		if list[i], ok = p.coerce(given[i], element); !ok {
			return nil, false
		}
	}
	return list, true
}

func (p *planner) coerceObject(value any, definition *ast.Definition) (any, bool) {
	given, ok := value.(map[string]any)
	if !ok {
		return nil, false
	}
	object := make(map[string]any, len(given))
	for name, value := range given {
		member := definition.Fields.ForName(name)
		if member == nil {
			return nil, false
		}
		if object[name], ok = p.coerce(value, member.Type); !ok {
			return nil, false
		}
	}
	for _, member := range definition.Fields {
		if member.Type.NonNull && object[member.Name] == nil {
			return nil, false
		}
	}
	return object, true
}

func coerceScalar(value any, scalar string) (any, bool) {
	switch v := value.(type) {
	case bool:
		return v, scalar == "Boolean"
	case string:
		return v, scalar != "Boolean" && scalar != "Int"
	case json.Number:
		if scalar == "Int" {
			n, err := strconv.ParseInt(v.String(), 10, 32)
			return n, err == nil
		}
		return v.String(), scalar == "ID" || scalar == "BigInt" || scalar == "BigDecimal"
	default:
		return nil, false
	}
}
