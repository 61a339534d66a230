package gql

import (
	"maps"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
)

// introspectable adds __schema and __type to a root.
func introspectable(schema *ast.Schema, root Object) Object {
	in := introspector{schema}
	return Func(func(field string, args Args) (any, error) {
		switch field {
		case "__schema":
			return in.describeSchema(), nil
		case "__type":
			name, _ := args["name"].(string)
			if schema.Types[name] == nil {
				return nil, nil
			}
			return in.named(name), nil
		default:
			return root.Resolve(field, args)
		}
	})
}

type introspector struct{ schema *ast.Schema }

// Objects describes each element of a list.
func Objects[T any](list []T, describe func(T) Object) []Object {
	objects := make([]Object, len(list))
	for i, element := range list {
		objects[i] = describe(element)
	}
	return objects
}

func described(name, description string) Map {
	m := Map{"name": name, "isDeprecated": false}
	if description != "" {
		m["description"] = description
	}
	return m
}

func (in introspector) describeSchema() Object {
	return Map{
		"queryType":  in.named(in.schema.Query.Name),
		"types":      Objects(slices.Sorted(maps.Keys(in.schema.Types)), in.named),
		"directives": Objects(slices.Sorted(maps.Keys(in.schema.Directives)), in.directive),
	}
}

func (in introspector) directive(name string) Object {
	directive := in.schema.Directives[name]
	locations := make([]string, len(directive.Locations))
	for i, location := range directive.Locations {
		locations[i] = string(location)
	}
	m := described(name, directive.Description)
	m["locations"], m["isRepeatable"] = locations, directive.IsRepeatable
	m["args"] = Objects(directive.Arguments, in.argument)
	return m
}

func (in introspector) reference(t *ast.Type) Object {
	switch {
	case t.NonNull:
		return Map{"kind": "NON_NULL", "ofType": in.reference(&ast.Type{NamedType: t.NamedType, Elem: t.Elem})}
	case t.Elem != nil:
		return Map{"kind": "LIST", "ofType": in.reference(t.Elem)}
	default:
		return in.named(t.NamedType)
	}
}

// named is lazy, since types refer to each other.
func (in introspector) named(name string) Object {
	definition := in.schema.Types[name]
	hasFields := definition.Kind == ast.Object || definition.Kind == ast.Interface
	return Func(func(field string, _ Args) (any, error) {
		switch {
		case field == "kind":
			return string(definition.Kind), nil
		case field == "fields" && hasFields:
			return Objects(slices.DeleteFunc(slices.Clone(definition.Fields), isMetaField), in.field), nil
		case field == "interfaces" && hasFields:
			return Objects(definition.Interfaces, in.named), nil
		case field == "possibleTypes" && definition.IsAbstractType():
			return []Object{in.named(in.schema.GetPossibleTypes(definition)[0].Name)}, nil
		case field == "enumValues" && definition.Kind == ast.Enum:
			return Objects(definition.EnumValues, enumValue), nil
		case field == "inputFields" && definition.Kind == ast.InputObject:
			return Objects(definition.Fields, in.inputField), nil
		default:
			return described(name, definition.Description)[field], nil
		}
	})
}

func isMetaField(f *ast.FieldDefinition) bool { return strings.HasPrefix(f.Name, "__") }

func enumValue(v *ast.EnumValueDefinition) Object { return described(v.Name, v.Description) }

func (in introspector) field(f *ast.FieldDefinition) Object {
	m := described(f.Name, f.Description)
	m["type"], m["args"] = in.reference(f.Type), Objects(f.Arguments, in.argument)
	return m
}

func (in introspector) inputField(f *ast.FieldDefinition) Object {
	return in.argument(&ast.ArgumentDefinition{Name: f.Name, Description: f.Description, Type: f.Type, DefaultValue: f.DefaultValue})
}

func (in introspector) argument(a *ast.ArgumentDefinition) Object {
	m := described(a.Name, a.Description)
	m["type"] = in.reference(a.Type)
	if a.DefaultValue != nil {
		m["defaultValue"] = a.DefaultValue.String()
	}
	return m
}
