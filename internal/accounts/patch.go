package accounts

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"graphgateway/internal/lib/text"
)

// fields says how to set each member of a JSON object. null sets the zero value.
type fields map[string]func(json.RawMessage) error

// patch applies a JSON merge patch (RFC 7396). It refuses names that are unknown or
// repeated, since a restriction that was dropped in silence would leave a key open.
func (f fields) patch(body []byte) error {
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	if !utf8.Valid(body) {
		return invalid("body", "want UTF-8")
	}
	if err := json.Unmarshal(body, new(json.RawMessage)); err != nil {
		return invalid("body", "want a JSON object: %v", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if first, _ := decoder.Token(); first != json.Delim('{') {
		return invalid("body", "want a JSON object")
	}
	for seen := map[string]bool{}; decoder.More(); {
		token, _ := decoder.Token() // the body is valid
		name, _ := token.(string)
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return invalid("body", "%v", err)
		}
		set, known := f[name]
		switch {
		case !known:
			return invalid(fmt.Sprintf("%q", text.Clip(name, 40)), "unknown field; want %s", strings.Join(slices.Sorted(maps.Keys(f)), ", "))
		case seen[name]:
			return invalid(name, "given twice")
		}
		seen[name] = true
		if err := set(value); err != nil {
			return invalid(name, "%v", err)
		}
	}
	return nil
}

func isNull(value json.RawMessage) bool { return string(value) == "null" }

func plain[T any](field *T, want string) func(json.RawMessage) error {
	return func(value json.RawMessage) error {
		var fresh T
		if json.Unmarshal(value, &fresh) != nil {
			return errors.New("want " + want)
		}
		*field = fresh
		return nil
	}
}

// positive refuses 0, which one caller means as "nothing" and another as "no limit".
func positive[T int | uint64 | float64](field *T, want string) func(json.RawMessage) error {
	return func(value json.RawMessage) error {
		var amount float64 // so that 1e6 is a whole number too
		err := json.Unmarshal(value, &amount)
		switch *field = T(amount); {
		case amount > maxQueries:
			return errors.New("too large")
		case err != nil || float64(*field) != amount || amount <= 0 && !isNull(value):
			return errors.New("want " + want + " above 0, or null for none")
		}
		return nil
	}
}

func listOf[T any](field *[]T, parse func(string) (T, error)) func(json.RawMessage) error {
	return func(value json.RawMessage) error {
		var spellings []string
		if err := plain(&spellings, "a list of ids")(value); err != nil {
			return err
		}
		*field = nil
		for i, spelling := range spellings {
			id, err := parse(spelling)
			if err != nil {
				return fmt.Errorf("entry %d: %w", i+1, err)
			}
			*field = append(*field, id)
		}
		return nil
	}
}

// encode is for values that have been validated, and so can be encoded.
func encode[T Settings | Limits | Block | customerTerms](value T) string {
	data, _ := json.Marshal(value)
	return string(data)
}
