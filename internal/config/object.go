package config

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/tailscale/hujson"
)

// value is a place in the file. Reading it yields a default if it is absent or
// null. If it is wrong, reading records the error and goes on, so that one run
// finds many.
type value struct {
	reader *reader
	path   string              // api_keys[3].domains
	shape  string              // api_keys[].domains
	offset int                 // if absent, that of the enclosing object
	json   hujson.ValueTrimmed // nil if absent
}

func (v value) present() bool { return v.json != nil }

func (v value) is(kind hujson.Kind) bool { return v.present() && v.json.Kind() == kind }

func (v value) line() int { return 1 + strings.Count(v.reader.source[:v.offset], "\n") }

func (v value) place() string {
	place := fmt.Sprintf("%s:%d", v.reader.file, v.line())
	if v.path != "" {
		place += ": " + printable(v.path)
	}
	return place
}

func (v value) fail(format string, args ...any) { v.report(&v.reader.errors, format, args...) }
func (v value) warn(format string, args ...any) { v.report(&v.reader.warnings, format, args...) }

// danger warns that a protection is lost. Other warnings cannot crowd it out.
func (v value) danger(format string, args ...any) {
	v.report(&v.reader.dangers, "UNSAFE: "+format, args...)
}

func (v value) report(to *messages, format string, args ...any) {
	to.add(v.offset, func() string { return v.place() + ": " + fmt.Sprintf(format, args...) })
}

func (v value) wrongKind(want string) {
	got := map[hujson.Kind]string{
		'{': "an object", '[': "a list", '"': "a string", '0': "a number", 't': "true", 'f': "false", 'n': "null",
	}
	v.fail("want %s, got %s", want, got[v.json.Kind()])
}

// child returns the place of a member, as yet absent.
func (v value) child(name string) value {
	if v.path == "" {
		return value{reader: v.reader, path: name, shape: name, offset: v.offset}
	}
	return value{reader: v.reader, path: v.path + "." + name, shape: v.shape + "." + name, offset: v.offset}
}

func (v value) elements() []value {
	array, ok := v.json.(*hujson.Array)
	if !ok {
		if v.present() {
			v.wrongKind("a list")
		}
		return nil
	}
	elements := make([]value, len(array.Elements))
	for i, element := range array.Elements {
		path := v.path + "[" + strconv.Itoa(i) + "]"
		elements[i] = value{v.reader, path, v.shape + "[]", element.StartOffset, element.Value}
	}
	return elements
}

// list reads each element of a list.
func list[T any](v value, read func(value) T) []T {
	var out []T
	for _, element := range v.elements() {
		out = append(out, read(element))
	}
	return out
}

// nonEmptyList is list for one that is useless without elements.
func nonEmptyList[T any](v value, read func(value) T) []T {
	out := list(v, read)
	if v.is('[') && len(out) == 0 {
		v.fail("want at least one entry")
	}
	return out
}

// entries yields the members of an object whose names the user chooses.
func (v value) entries() iter.Seq2[string, value] {
	return func(yield func(string, value) bool) {
		for _, m := range v.members() {
			if m.present() && !yield(m.key, m.value) {
				return
			}
		}
	}
}

type member struct {
	key string
	value
}

func (v value) members() []member {
	object, ok := v.json.(*hujson.Object)
	if !ok {
		if v.present() {
			v.wrongKind("an object")
		}
		return nil
	}
	var members []member
	first := map[string]value{}
	for _, raw := range object.Members {
		literal, _ := raw.Name.Value.(hujson.Literal)
		key := literal.String()
		if isComment(key) {
			continue
		}
		child := v.child(key)
		child.offset = raw.Name.StartOffset
		if earlier, repeated := first[key]; repeated {
			child.fail("repeated key; it is also on line %v", lineOf(earlier))
			continue
		}
		if raw.Value.Value.Kind() != 'n' {
			child.json = raw.Value.Value
		}
		first[key] = child
		members = append(members, member{key, child})
	}
	return members
}

// lineOf prints as a value's line number, which is found only if it is printed.
type lineOf value

func (l lineOf) String() string { return strconv.Itoa(value(l).line()) }

// isComment recognises the keys that stand in for comments in plain JSON.
func isComment(key string) bool {
	return strings.HasPrefix(key, "//") || key == "_comment" || key == "$comment" || key == "$schema"
}

// object is an object whose keys the program defines, by asking for them.
type object struct {
	value
	found   []member
	known   []string
	missing []string
	risks   map[string]string // by key: what follows from losing it
}

// fields calls read, on an empty object if v is absent so that defaults apply,
// and then reports the keys that are missing or were never asked for.
func (v value) fields(read func(*object)) {
	o := &object{value: v, found: v.members()}
	read(o)
	if !v.is('{') {
		return
	}
	misspelt := map[string]member{}
	for _, m := range o.found {
		if !slices.Contains(o.known, m.key) {
			misspelt[o.warnUnknown(m)] = m
		}
	}
	for _, key := range o.missing {
		if m, ok := misspelt[key]; ok {
			m.fail("unknown key, and %q is missing; did you mean that?", key)
		} else {
			o.lookup(key).fail("missing")
		}
	}
}

func (o *object) lookup(key string) value {
	for _, m := range o.found {
		if m.key == key {
			return m.value
		}
	}
	return o.child(key)
}

// get declares an optional key.
func (o *object) get(key string) value {
	v := o.lookup(key)
	o.known = append(o.known, key)
	o.reader.asked[v.shape] = true
	return v
}

// need declares a required key.
func (o *object) need(key string) value { return o.needIf(true, key) }

func (o *object) needIf(required bool, key string) value {
	v := o.get(key)
	if required && !v.present() {
		o.missing = append(o.missing, key)
	}
	return v
}

// guard declares an optional key that protects something, so that the warning
// for a misspelling of it states the risk.
func (o *object) guard(key, risk string) value {
	if o.risks == nil {
		o.risks = map[string]string{}
	}
	o.risks[key] = risk
	return o.get(key)
}

// warnUnknown returns the key that was probably meant, if any.
func (o *object) warnUnknown(m member) string {
	meant := o.nearest(m.key)
	switch risk := o.risks[meant]; {
	case risk != "":
		m.danger("unknown key is ignored, so %s; did you mean %q?", risk, meant)
	case meant != "":
		m.warn("unknown key is ignored; did you mean %q?", meant)
	default:
		m.warn("unknown key is ignored")
	}
	return meant
}

// nearest finds the known key within a few typing errors of unknown, else an
// unused one that resembles it.
func (o *object) nearest(unknown string) string {
	const maxTypos, maxKeyBytes = 3, 100
	if len(unknown) > maxKeyBytes {
		return ""
	}
	typed := fold(unknown)
	best, fewest := "", maxTypos+1
	for _, key := range o.known {
		wanted := fold(key)
		if typos := levenshtein.ComputeDistance(typed, wanted); typos < fewest && typos <= (len(wanted)+2)/3 {
			best, fewest = key, typos
		}
	}
	if best != "" {
		return best
	}
	for _, key := range o.known {
		if resemble(typed, fold(key)) && !o.lookup(key).present() {
			return key
		}
	}
	return ""
}

// resemble reports whether two names have the same letters in another order, or
// one is a good part of the other, plurals aside.
func resemble(a, b string) bool {
	if slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b)))) {
		return true
	}
	const minPart = 4
	if len(a) > len(b) {
		a, b = b, a
	}
	part := strings.TrimSuffix(a, "s")
	return len(part) >= max(minPart, len(b)/3) && strings.Contains(b, part)
}

// fold drops case and punctuation: portApi, port-api and PORT_API are alike.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("_-. ", r) {
			return -1
		}
		return r
	}, strings.ToLower(name))
}
