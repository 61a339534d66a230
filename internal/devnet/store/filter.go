package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

// ChangeBlock is a filter, and the field in which an Entity may give the uint64 block that last wrote it.
const ChangeBlock = "_change_block"

// matches applies a where argument, which the schema has already checked.
// No entity field has an underscore, so the first one starts the operator.
func matches(entity Entity, where map[string]any) (bool, error) {
	all := true
	for filter, operand := range where { // every one, so that an error does not depend on map order
		var ok bool
		var err error
		switch field, operator, suffixed := strings.Cut(filter, "_"); {
		case filter == ChangeBlock:
			limit, _ := operand.(map[string]any)
			written, dated := entity.Get(ChangeBlock).(uint64)
			from, _ := limit["number_gte"].(int64)
			ok = !dated || int64(written) >= from
		case filter == "and" || filter == "or":
			ok, err = matchesEach(entity, operand, filter == "and")
		case suffixed && operator == "":
			ok, err = matchesChild(entity.Get(field), operand)
		default:
			ok, err = holds(scalarOf(entity, field), operator, operand)
		}
		if err != nil {
			return false, err
		}
		all = all && ok
	}
	return all, nil
}

func matchesEach(entity Entity, operand any, needAll bool) (bool, error) {
	filters, _ := operand.([]any)
	for _, filter := range filters {
		where, _ := filter.(map[string]any)
		if ok, err := matches(entity, where); err != nil || ok != needAll {
			return ok, err
		}
	}
	return needAll, nil
}

func matchesChild(child, operand any) (bool, error) {
	where, _ := operand.(map[string]any)
	switch child := child.(type) {
	case Entity:
		return matches(child, where)
	case Rows:
		found, err := child.scan(where, 1, false)
		return len(found) > 0, err
	default:
		return false, nil
	}
}

// scalarOf returns a field's value, or the id of the entity that it refers to.
func scalarOf(entity Entity, field string) any {
	value := entity.Get(field)
	if other, ok := value.(Entity); ok {
		return other.Get("id")
	}
	return value
}

func holds(value any, operator string, operand any) (bool, error) {
	if operator == "in" || operator == "not_in" {
		found, err := isAmong(value, operand)
		return found == (operator == "in"), err
	}
	if value == nil || operand == nil {
		return operator == "" && value == operand || operator == "not" && operand == nil && value != nil, nil
	}
	operand, err := convert(operand, value)
	if err != nil {
		return false, err
	}
	order := compare(value, operand)
	switch operator {
	case "not":
		return order != 0, nil
	case "gt":
		return order > 0, nil
	case "gte":
		return order >= 0, nil
	case "lt":
		return order < 0, nil
	case "lte":
		return order <= 0, nil
	case "":
		return order == 0, nil
	default:
		return holdsForText(fmt.Sprint(value), operator, fmt.Sprint(operand)), nil
	}
}

var textTests = map[string]func(text, part string) bool{
	"contains": strings.Contains, "starts_with": strings.HasPrefix, "ends_with": strings.HasSuffix,
}

func holdsForText(text, operator, part string) bool {
	operator, negated := strings.CutPrefix(operator, "not_")
	operator, nocase := strings.CutSuffix(operator, "_nocase")
	if nocase {
		text, part = strings.ToLower(text), strings.ToLower(part)
	}
	return textTests[operator](text, part) != negated
}

// checkOr refuses an "or" that stands beside filters on columns.
func checkOr(where map[string]any) error {
	if _, ok := where["or"]; !ok {
		return nil
	}
	var columns []string
	for _, filter := range slices.Sorted(maps.Keys(where)) {
		if filter != "or" && filter != "and" {
			columns = append(columns, "'"+filter+"'")
		}
	}
	if len(columns) == 0 {
		return nil
	}
	return mixedOr{gql.Errorf("Cannot mix column filters with 'or' operator at the same level. Found column filter(s) %[1]s alongside 'or' operator.\n\n"+
		"Instead of:\nwhere: { %[1]s, or: [...] }\n\nUse:\nwhere: { or: [{ %[1]s, ... }, { %[1]s, ... }] }", strings.Join(columns, ", "))}
}

type mixedOr struct{ error }

func (m mixedOr) Unwrap() error { return m.error }

// word gives an error the words of the source's version.
func (s Source) word(err error) error {
	if _, mixed := errors.AsType[mixedOr](err); mixed && s.OldOrError {
		return gql.Errorf("Filter must by an object")
	}
	return err
}

func isAmong(value, operand any) (bool, error) {
	candidates, _ := operand.([]any)
	for _, candidate := range candidates {
		if equal, err := holds(value, "", candidate); equal || err != nil {
			return equal, err
		}
	}
	return false, nil
}

// convert gives an operand the type of the value that it is compared with.
func convert(operand, like any) (any, error) {
	text, _ := operand.(string)
	if strings.ContainsRune(text, 0) { // PostgreSQL refuses it, so a client's mistake reads like the node's
		return nil, gql.Unattestablef(`Failed to get entities from store: invalid byte sequence for encoding "UTF8": 0x00, query = select -- binds: [%q]`, text)
	}
	switch like.(type) {
	case BigInt:
		n, err := graph.ParseWei(text)
		if err != nil {
			return nil, gql.Errorf("Failed to decode `BigInt` value: `invalid digit found in string`")
		}
		return n, nil
	case Linguistic:
		return Linguistic(text), nil
	case Decimal:
		n, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return nil, gql.Errorf("Failed to decode `BigDecimal` value: `%.100s`", text)
		}
		return Decimal(n), nil
	default:
		return operand, nil
	}
}

// compare orders two values of one field, nulls last.
func compare(a, b any) int {
	if a == nil || b == nil {
		return rank(a == nil) - rank(b == nil)
	}
	switch a := a.(type) {
	case string:
		return compareAs(a, b)
	case int64:
		return compareAs(a, b)
	case Decimal:
		return compareAs(a, b)
	case Linguistic:
		other, _ := b.(Linguistic)
		return a.compare(other)
	case BigInt:
		other, _ := b.(BigInt)
		return a.Cmp(other)
	default:
		return rank(a == true) - rank(b == true)
	}
}

func compareAs[T cmp.Ordered](a T, b any) int {
	other, _ := b.(T)
	return cmp.Compare(a, other)
}

func rank(b bool) int {
	if b {
		return 1
	}
	return 0
}
