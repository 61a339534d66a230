package graphql

import (
	"bytes"
	"strings"
)

// outline is a query text made safe for a recursive parser.
type outline struct {
	// text is the query with comments and the insides of strings blanked.
	// graph-node takes control characters there and gqlparser does not, and no
	// block constraint depends on a string's value. Offsets are unchanged, and
	// in a text that parses every character is one byte.
	text string
	// definitionEnds are the offsets just past each top-level definition.
	definitionEnds []int
}

const blockQuote = `"""`

// newOutline refuses a query whose brackets nest deeper than maxDepth. It
// leaves every other fault for the parser to name.
func newOutline(query string, maxDepth int) (outline, error) {
	var ends []int
	definitionStart := 0
	out := []byte(query)
	for i, depth := 0, 0; i < len(query); {
		next := i + 1
		switch c := query[i]; {
		case c == '{', c == '[', c == '(':
			if depth++; depth > maxDepth {
				return outline{}, tooDeep(maxDepth)
			}
		case c == '}', c == ']', c == ')':
			if depth = max(depth-1, 0); depth == 0 && c == '}' {
				blankFragmentNamedOn(out[definitionStart:next])
				ends, definitionStart = append(ends, next), next
			}
		case c == '#':
			next = len(query)
			if n := strings.IndexAny(query[i:], "\r\n"); n >= 0 {
				next = i + n
			}
			blank(out[i:next])
		case c == '"' && strings.HasPrefix(query[i:], blockQuote):
			next = blankBlockString(out, query, i)
		case c == '"':
			next = blankString(out, next)
		case c == byteOrderMark[0] && strings.HasPrefix(query[i:], byteOrderMark):
			next = i + len(byteOrderMark)
			blank(out[i:next])
		}
		i = next
	}
	return outline{string(out), ends}, nil
}

func tooDeep(maxDepth int) error {
	return refuse(TooDeep, "the query is nested deeper than the limit of %d", maxDepth)
}

// blank keeps line feeds, so that errors name the right line.
func blank(text []byte) {
	for i, c := range text {
		if c != '\n' {
			text[i] = ' '
		}
	}
}

// blankString blanks from i to the closing quote and returns the offset past
// it. It stops early at what no string may hold, where the parser will stop too.
func blankString(text []byte, i int) int {
	for ; i < len(text); i++ {
		switch text[i] {
		case '"', '\n':
			return i + 1
		case '\\':
			if i+1 == len(text) || strings.IndexByte(`"\/bfnrtu`, text[i+1]) < 0 {
				return len(text)
			}
			text[i] = ' '
			i++
		}
		text[i] = ' '
	}
	return i
}

// blankBlockString turns the """…""" at start, whose only escape is \""", into
// an empty string, and returns the offset past it.
func blankBlockString(out []byte, query string, start int) int {
	for end := start + len(blockQuote); ; {
		n := strings.Index(query[end:], blockQuote)
		if n < 0 {
			return len(query)
		}
		closed := query[end+n-1] != '\\'
		if end += n + len(blockQuote); closed {
			blank(out[start:end])
			copy(out[start:], ` ""`)
			return end
		}
	}
}

// blankFragmentNamedOn drops `fragment on on T {…}`, which gqlparser refuses.
// graph-node takes it, though nothing can spread it.
func blankFragmentNamedOn(definition []byte) {
	const ignored = " ,\t\r\n"
	rest := definition
	for _, word := range []string{"fragment", "on", "on"} {
		after, found := bytes.CutPrefix(bytes.TrimLeft(rest, ignored), []byte(word))
		if !found || strings.IndexByte(ignored, after[0]) < 0 { // the closing brace is still to come
			return
		}
		rest = after
	}
	blank(definition)
}
