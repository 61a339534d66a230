package compare

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"graphgateway/internal/lib/rawjson"
	"graphgateway/internal/lib/text"
)

const (
	maxExcerptBytes = 200
	maxStepBytes    = 100 // of a key or an id in a path
	maxPathBytes    = 400
)

// finding is the gravest difference below some value, and of those the first.
type finding struct {
	relation Relation
	path     string // from that value
	a, b     []byte
}

func contradiction(a, b []byte) finding { return finding{relation: Contradicts, a: a, b: b} }

func (f *finding) add(step string, other finding) {
	if other.relation > f.relation {
		*f = other
		f.path = step + other.path
	}
}

func keyStep(key string) string { return "." + text.Clip(key, maxStepBytes) }

// Compare judges two whole response bodies to the probe's Request. The Relation
// does not depend on their order.
func (p *Probe) Compare(a, b []byte) (Relation, Difference) {
	f := p.bodies(bytes.TrimSpace(a), bytes.TrimSpace(b))
	path, inData := strings.CutPrefix(f.path, ".data.")
	if !inData {
		path = strings.TrimPrefix(path, ".")
	}
	return f.relation, Difference{text.Clip(path, maxPathBytes), p.excerpt(f.a), p.excerpt(f.b)}
}

// excerpt shows the keys under their own names.
func (p *Probe) excerpt(value []byte) string {
	return text.Clip(strings.ReplaceAll(string(value[:min(len(value), 4*maxExcerptBytes)]), `"`+p.prefix, `"`), maxExcerptBytes)
}

func (p *Probe) bodies(a, b []byte) finding {
	if errorsA, errorsB := errorsOf(a), errorsOf(b); errorsA != nil || errorsB != nil {
		return finding{Excused, ".errors", errorsA, errorsB}
	}
	if bytes.Equal(a, b) {
		return finding{}
	}
	return p.objects(&shape{members: map[string]*shape{"data": p.data}}, a, b)
}

// errorsOf returns nil for an empty list too, which a client takes for success.
func errorsOf(body []byte) []byte {
	list := member(body, "errors")
	if len(list) == 0 || list[0] != '[' || bytes.TrimSpace(list[1:])[0] == ']' {
		return nil
	}
	return list
}

// member returns nil unless object is an object with that key.
func member(object []byte, key string) (found []byte) {
	err := rawjson.Members(object, func(k, value []byte) error {
		if string(k) == key {
			found = value
		}
		return nil
	})
	if err != nil {
		return nil
	}
	return found
}

// values compares valid JSON texts, of which an absent one is nil. So is s for
// what the query does not ask for.
func (p *Probe) values(s *shape, a, b []byte) finding {
	switch {
	case bytes.Equal(a, b), s != nil && s.leftOut:
		return finding{}
	case a == nil || b == nil || a[0] != b[0]:
		return contradiction(a, b)
	case s != nil && s.members != nil && a[0] == '{':
		return p.objects(s, a, b)
	case s != nil && s.window != nil && a[0] == '[':
		return p.lists(s, a, b)
	case a[0] == '[' && slices.EqualFunc(elements(a), elements(b), equalScalars), equalScalars(a, b):
		return finding{}
	default:
		return contradiction(a, b)
	}
}

// equalScalars sees through the escapes of strings.
func equalScalars(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	if a[0] != '"' || b[0] != '"' {
		return false
	}
	x, _, errX := rawjson.Unquote(nil, a)
	y, _, errY := rawjson.Unquote(nil, b)
	return errX == nil && errY == nil && bytes.Equal(x, y)
}

func elements(list []byte) (all [][]byte) {
	_ = rawjson.Elements(list, func(value []byte) error { // it was checked with its parent
		all = append(all, value)
		return nil
	})
	return all
}

var errRepeated = errors.New("repeated key")

func (p *Probe) objects(s *shape, a, b []byte) (f finding) {
	var (
		keys   []string
		values = map[string][2][]byte{}
	)
	for side, object := range [][]byte{a, b} {
		err := rawjson.Members(object, func(k, value []byte) error {
			key := string(k)
			pair, seen := values[key]
			if !seen {
				keys = append(keys, key)
			}
			if pair[side] != nil {
				// Readers disagree on which of the two counts.
				f.add(keyStep(key), contradiction(a, b))
				return errRepeated
			}
			pair[side] = value
			values[key] = pair
			return nil
		})
		if err != nil {
			f.add("", contradiction(a, b))
			return f
		}
	}
	for _, key := range keys {
		if below := p.values(s.members[key], values[key][0], values[key][1]); below.relation > f.relation {
			if f.add(keyStep(key), below); f.relation == Contradicts {
				break
			}
		}
	}
	return f
}
