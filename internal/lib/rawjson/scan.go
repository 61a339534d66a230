// Package rawjson walks JSON in place, for the documents that cost most: the
// client's request, the indexer's reply, and the lists that discovery reads.
//
// It accepts the grammar that encoding/json accepts, in one pass and without
// reflection or copies. Unlike encoding/json, and like the indexer's software,
// it matches keys exactly, shows repeated keys to the caller and refuses to
// unquote half a surrogate pair. Callers check UTF-8 with utf8.Valid.
package rawjson

import "errors"

// maxDepth bounds the recursion. graph-node nests at most 255 fields, each of
// which may be a list of objects.
const maxDepth = 1024

// ErrSyntax reports text that is malformed, cut short or nested over 1024 deep.
var ErrSyntax = errors.New("invalid JSON")

// ErrType reports a value of another type than the caller asked for.
var ErrType = errors.New("unexpected JSON type")

// invalid is the offset that the scanning functions return for bad text.
const invalid = -1

// Length checks the value at the start of data and returns its length.
func Length(data []byte) (int, error) {
	end := skipValue(data, 0, maxDepth)
	if end == invalid {
		return 0, ErrSyntax
	}
	return end, nil
}

// IsNull reports whether data starts with null.
func IsNull(data []byte) bool { return skipWord(data, 0, "null") != invalid }

// Members checks that data is one object and calls visit with each unquoted
// key and its value's text. The first error ends the walk.
func Members(data []byte, visit func(key, value []byte) error) error {
	c := NewStrict(data)
	for key := range c.Members() {
		if value := c.Raw(); value != nil {
			if err := visit(key, value); err != nil {
				return err
			}
		}
	}
	return c.End()
}

// Elements checks that data is one array and calls visit with each element's text.
func Elements(data []byte, visit func(value []byte) error) error {
	c := NewStrict(data)
	for range c.Elements() {
		if value := c.Raw(); value != nil {
			if err := visit(value); err != nil {
				return err
			}
		}
	}
	return c.End()
}

// at returns data[i], or outside data a byte that no rule accepts.
func at(data []byte, i int) byte {
	if uint(i) < uint(len(data)) {
		return data[i]
	}
	return 0
}

func skipSpace(data []byte, i int) int {
	for ; uint(i) < uint(len(data)); i++ {
		if c := data[i]; c > ' ' || c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			break
		}
	}
	return i
}

func skipColon(data []byte, i int) int {
	if i = skipSpace(data, i); at(data, i) != ':' {
		return invalid
	}
	return skipSpace(data, i+1)
}

func skipValue(data []byte, i, depth int) int {
	switch at(data, i) {
	case '"':
		return skipString(data, i)
	case '{':
		return skipContainer(data, i, depth, '}')
	case '[':
		return skipContainer(data, i, depth, ']')
	case 't':
		return skipWord(data, i, "true")
	case 'f':
		return skipWord(data, i, "false")
	case 'n':
		return skipWord(data, i, "null")
	default:
		return skipNumber(data, i)
	}
}

func skipContainer(data []byte, i, depth int, closer byte) int {
	if depth == 0 {
		return invalid
	}
	if i = skipSpace(data, i+1); at(data, i) == closer {
		return i + 1
	}
	for {
		if closer == '}' {
			i = skipColon(data, skipString(data, i))
		}
		i = skipSpace(data, skipValue(data, i, depth-1))
		switch at(data, i) {
		case ',':
			i = skipSpace(data, i+1)
		case closer:
			return i + 1
		default:
			return invalid
		}
	}
}

func skipWord(data []byte, i int, word string) int {
	if end := i + len(word); end <= len(data) && string(data[i:end]) == word {
		return end
	}
	return invalid
}

func skipNumber(data []byte, i int) int {
	if at(data, i) == '-' {
		i++
	}
	if at(data, i) == '0' {
		i++
	} else {
		i = skipDigits(data, i)
	}
	if at(data, i) == '.' {
		i = skipDigits(data, i+1)
	}
	if c := at(data, i); c == 'e' || c == 'E' {
		i++
		if sign := at(data, i); sign == '+' || sign == '-' {
			i++
		}
		i = skipDigits(data, i)
	}
	return i
}

// skipDigits skips one digit or more.
func skipDigits(data []byte, start int) int {
	i := start
	for at(data, i)-'0' <= 9 {
		i++
	}
	if i == start {
		return invalid
	}
	return i
}
