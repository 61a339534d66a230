package rawjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func addSeeds(f *testing.F) {
	for _, seed := range []string{
		``, ` `, `{}`, ` [ ] `, `{"a":1,}`, `[1,]`, `[,1]`, `{"a" 1}`, `{"a":}`, `{a:1}`, `{"a":1}x`, `[1 2]`, `[1}`, `{"a":{"b":1]}`,
		`{"a":[true,false,null,-0.5e+10,"x"], "a" : { "b" : [ ] } }`, `{"quer\u0079":"\"\\\/\b\f\n\r\t"}`,
		`0`, `-`, `01`, `1.`, `.5`, `1e`, `1E-2`, `+1`, `tru`, `nulll`, "[1,\x002]",
		`""`, `"`, `"\`, `"\x"`, `"\u12"`, `"\u12g4"`, `"\ud83d\ude00"`, `"\ud83d"`, `"\ude00\ud83d"`, `"\ud83d\n"`, `{"\ud83d":1}`,
		"\"tab\tinside a long string\"", `"naïve – 日本語 ]^!# \u00e9"`, `"{\"data\":{\"id\":\"0x01234567\\\\\"}}"`,
	} {
		f.Add([]byte(seed))
	}
}

// hasSurrogateEscape overestimates where we may refuse what encoding/json repairs.
func hasSurrogateEscape(data []byte) bool { return bytes.Contains(bytes.ToLower(data), []byte(`\ud`)) }

func FuzzLength(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		data = bytes.Trim(data, " \t\r\n")
		n, err := Length(data)
		if got, want := err == nil && n == len(data), json.Valid(data); got != want && len(data) <= maxDepth {
			t.Fatalf("valid = %v, encoding/json says %v", got, want)
		}
	})
}

func FuzzMembersAndElements(f *testing.F) {
	addSeeds(f)
	same := func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }
	f.Fuzz(func(t *testing.T, data []byte) {
		if !utf8.Valid(data) || len(data) > maxDepth {
			return
		}
		var wantList, list []json.RawMessage
		isList := json.Unmarshal(data, &wantList) == nil && wantList != nil
		err := Elements(data, func(value []byte) error { list = append(list, value); return nil })
		if (err == nil) != isList || isList && !slices.EqualFunc(list, wantList, same) {
			t.Fatalf("Elements = %q, %v; want %q", list, err, wantList)
		}
		if err != nil && errors.Is(err, ErrType) != json.Valid(data) {
			t.Fatalf("Elements gave the wrong error: %v", err)
		}

		var wantObject map[string]json.RawMessage
		isObject := json.Unmarshal(data, &wantObject) == nil && wantObject != nil
		object := map[string]json.RawMessage{}
		err = Members(data, func(key, value []byte) error { object[string(key)] = value; return nil })
		if err != nil && hasSurrogateEscape(data) {
			return
		}
		if (err == nil) != isObject || isObject && !maps.EqualFunc(object, wantObject, same) {
			t.Fatalf("Members = %q, %v; want %q", object, err, wantObject)
		}
	})
}

func FuzzUnquote(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		got, n, err := Unquote(nil, data)
		if !utf8.Valid(data) || at(data, 0) != '"' {
			return
		}
		var want string
		decoder := json.NewDecoder(bytes.NewReader(data))
		wantErr := decoder.Decode(&want)
		if err != nil && hasSurrogateEscape(data) && strings.ContainsRune(want, utf8.RuneError) {
			return
		}
		if (err == nil) != (wantErr == nil) || err == nil && (string(got) != want || int64(n) != decoder.InputOffset()) {
			t.Fatalf("got %q, %d, %v; want %q, %d, %v", got, n, err, want, decoder.InputOffset(), wantErr)
		}
	})
}

// Strings are read a word at a time, so each byte is tried at each offset in one.
func TestEveryByteAtEveryOffset(t *testing.T) {
	for offset := range 2 * wordSize {
		for c := range 256 {
			inside := slices.Insert(bytes.Repeat([]byte("x"), 3*wordSize), offset, byte(c))
			data := slices.Concat([]byte(`"`), inside, []byte(`"`))
			length, err := Length(data)
			text, n, unquoteErr := Unquote(nil, data)
			scanned, unquoted := err == nil && length == len(data), unquoteErr == nil && n == len(data) && bytes.Equal(text, inside)
			if want := json.Valid(data); scanned != want || unquoted != want {
				t.Fatalf("%q: scanned %v, unquoted %v, want %v", data, scanned, unquoted, want)
			}
		}
	}
}

func TestHalfASurrogatePairIsRefused(t *testing.T) {
	for _, data := range []string{`"\ud83d"`, `"\ude00"`, `"\ud83d\u0041"`, `"\ud83dxude00"`} {
		if text, _, err := Unquote(nil, []byte(data)); err == nil {
			t.Errorf("%s became %q", data, text)
		}
	}
}

func TestDepthIsBounded(t *testing.T) {
	for depth, want := range map[int]error{maxDepth: nil, maxDepth + 1: ErrSyntax, 1 << 20: ErrSyntax} {
		if _, err := Length([]byte(strings.Repeat("[", depth) + strings.Repeat("]", depth))); !errors.Is(err, want) {
			t.Errorf("depth %d: got %v, want %v", depth, err, want)
		}
	}
}
