package agora

import (
	"bytes"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

type valueKind uint8

const (
	nullValue valueKind = iota
	boolValue
	intValue
	floatValue
	stringValue
	enumValue
	listValue
	objectValue
	variableValue
)

// value is a GraphQL input value, from GraphQL text or from JSON.
type value struct {
	kind  valueKind
	key   string  // its name as an argument or as a member of an object
	text  string  // a string, an enum, or the name of a variable
	n     int64   // an integer, a boolean as 0 or 1, or the slot of a capture
	float float64 // a float
	items []value // a list, or an object in the order of its distinct keys
}

func newBool(b bool) value {
	if b {
		return value{kind: boolValue, n: 1}
	}
	return value{kind: boolValue}
}

// newObject keeps the last member of each name. The order matters: it decides
// whether a match meets a mismatch or a missing variable first.
func newObject(members []value) value {
	slices.Reverse(members)
	slices.SortStableFunc(members, func(a, b value) int { return strings.Compare(a.key, b.key) })
	members = slices.CompactFunc(members, func(a, b value) bool { return a.key == b.key })
	return value{kind: objectValue, items: members}
}

// variables are a query's variables or a model's globals. Most prices depend on
// none of them, so they are decoded only when one is looked up.
type variables struct {
	text    []byte
	decoded map[string]*value
}

// valid reports whether an indexer would accept the text. Call it before get.
func (v *variables) valid() bool {
	v.text = bytes.TrimSpace(v.text)
	if len(v.text) == 0 || string(v.text) == "null" || string(v.text) == "{}" {
		v.text = nil
		return true
	}
	return v.text[0] == '{' && json.Valid(v.text) && utf8.Valid(v.text) && strictJSON(v.text)
}

// get returns the value of a variable, or nil.
func (v *variables) get(name string) *value {
	if v.decoded == nil && v.text != nil {
		var members map[string]any
		decoder := json.NewDecoder(bytes.NewReader(v.text))
		decoder.UseNumber()
		_ = decoder.Decode(&members) // valid has vouched for the text
		v.decoded = make(map[string]*value, len(members))
		for key, member := range members {
			v.decoded[key] = new(fromJSON(member))
		}
	}
	return v.decoded[name]
}

func fromJSON(decoded any) value {
	switch decoded := decoded.(type) {
	case bool:
		return newBool(decoded)
	case string:
		return value{kind: stringValue, text: decoded}
	case json.Number:
		if n, err := strconv.ParseInt(string(decoded), 10, 32); err == nil && decoded != "-0" {
			return value{kind: intValue, n: n}
		}
		f, _ := decoded.Float64() // strictJSON has checked the range
		return value{kind: floatValue, float: f}
	case []any:
		items := make([]value, len(decoded))
		for i, item := range decoded {
			items[i] = fromJSON(item)
		}
		return value{kind: listValue, items: items}
	case map[string]any:
		members := make([]value, 0, len(decoded))
		for key, item := range decoded {
			member := fromJSON(item)
			member.key = key
			members = append(members, member)
		}
		return newObject(members)
	}
	return value{}
}

// strictJSON reports whether valid JSON is also free of what Go takes and
// indexers refuse: deep nesting, half a surrogate pair, a number out of range.
func strictJSON(text []byte) bool {
	depth, ok := 0, true
	for i := 0; i < len(text) && ok; i++ {
		switch c := text[i]; {
		case c == '{' || c == '[':
			depth++
			ok = depth <= maxJSONDepth
		case c == '}' || c == ']':
			depth--
		case c == '"':
			i, ok = endOfJSONString(text, i)
		case isDigit(c):
			length := bytes.IndexAny(text[i:], ",]} \t\r\n")
			f, _ := strconv.ParseFloat(string(text[i:i+length]), 64)
			i, ok = i+length-1, !math.IsInf(f, 0)
		}
	}
	return ok
}

// endOfJSONString finds the quote that closes the one at start.
func endOfJSONString(text []byte, start int) (end int, wholePairs bool) {
	for end = start + 1; text[end] != '"'; end++ {
		if text[end] != '\\' {
			continue
		}
		if first := escapedRune(text[end:]); utf16.IsSurrogate(first) {
			end += len(`\u0000`)
			if utf16.DecodeRune(first, escapedRune(text[end:])) == utf8.RuneError {
				return end, false
			}
		}
		end++
	}
	return end, true
}

// escapedRune reads the \uXXXX that starts the rest of a valid JSON string, or
// returns 0.
func escapedRune(text []byte) rune {
	if !bytes.HasPrefix(text, []byte(`\u`)) {
		return 0
	}
	r, _ := strconv.ParseUint(string(text[2:6]), 16, 16)
	return rune(r)
}
