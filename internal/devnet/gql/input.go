package gql

import (
	"encoding/json"
	"strconv"

	"github.com/vektah/gqlparser/v2/ast"
)

// bind checks the given variables and applies defaults. Values stay as JSON has
// them until an argument uses them.
func (p *planner) bind(definitions ast.VariableDefinitionList, given map[string]any) error {
	for _, definition := range definitions {
		name := definition.Variable
		if kind := p.schema.Types[definition.Type.Name()]; kind == nil || !kind.IsInputType() {
			return Errorf("Variable `%s` must have an input type", name)
		}
		value, ok := given[name]
		if !ok && definition.DefaultValue != nil {
			value, ok = p.literal(definition.DefaultValue)
		}
		if !ok {
			if definition.Type.NonNull {
				return Errorf("No value provided for required variable `%s`", name)
			}
			continue
		}
		if _, ok := p.coerce(value, definition.Type); !ok {
			return invalidValue(name, value)
		}
		p.variables[name] = value
	}
	return nil
}

func invalidValue(name string, value any) error {
	spelled, _ := json.Marshal(value) // it was decoded from JSON or a literal
	return Errorf("Invalid value provided for argument `%s`: %.200s", name, spelled)
}

func (p *planner) arguments(definitions ast.ArgumentDefinitionList, given ast.ArgumentList) (Args, error) {
	args := make(Args, len(definitions))
	for _, definition := range definitions {
		var value any
		var ok bool
		if argument := given.ForName(definition.Name); argument != nil {
			value, ok = p.literal(argument.Value)
		}
		if value == nil && definition.DefaultValue != nil {
			value, ok = p.literal(definition.DefaultValue)
		}
		if !ok {
			if definition.Type.NonNull {
				return nil, Errorf("No value provided for required argument: `%s`", definition.Name)
			}
			continue
		}
		if args[definition.Name], ok = p.coerce(value, definition.Type); !ok {
			return nil, invalidValue(definition.Name, value)
		}
	}
	return args, nil
}

// literal returns a value as if it had been read from JSON; ok is false for a
// variable that has none.
func (p *planner) literal(v *ast.Value) (value any, ok bool) {
	switch v.Kind {
	case ast.Variable:
		value, ok = p.variables[v.Raw]
		return value, ok
	case ast.IntValue, ast.FloatValue:
		return json.Number(v.Raw), true
	case ast.BooleanValue:
		return v.Raw == "true", true
	case ast.NullValue:
		return nil, true
	case ast.ListValue:
		list := make([]any, len(v.Children))
		for i, child := range v.Children {
			list[i], _ = p.literal(child.Value)
		}
		return list, true
	case ast.ObjectValue:
		object := map[string]any{}
		for _, child := range v.Children {
			if value, ok := p.literal(child.Value); ok {
				object[child.Name] = value
			}
		}
		return object, true
	default:
		return v.Raw, true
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
		return name, definition.EnumValues.ForName(name) != nil
	default:
		return coerceScalar(value, definition.Name)
	}
}

func (p *planner) coerceList(value any, element *ast.Type) (any, bool) {
	given, ok := value.([]any)
	if !ok {
		given = []any{value}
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
