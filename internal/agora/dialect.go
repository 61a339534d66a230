package agora

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/lexer"
)

const (
	byteOrderMark = "\ufeff"
	blockQuote    = `"""`
)

// translation is GraphQL in the dialect of indexers, the graphql-parser crate,
// respelled for gqlparser. The two differ over literals, control characters in
// comments, and whether a fragment may be named "on". So comments are dropped,
// fragment names get a prefix, and each string or number is read here and
// replaced by its quoted index in literals.
//
// The bounds apply here too, before gqlparser builds its much larger tree.
type translation struct {
	text     []byte
	literals []value
	nodes    int
}

// add translates the definition that starts text, and returns what follows it.
func (t *translation) add(text string) (rest string, err error) {
	t.nodes++
	brackets, inArguments, previous := 0, false, ""
	for i := 0; text != ""; i++ {
		token := text[:tokenLength(text)]
		text = skipIgnored(text[len(token):])
		spelling, isNode := token, false
		switch c := token[0]; {
		case c == '"' || c == '-' || isDigit(c):
			v, ok := literal(token)
			if !ok {
				return "", ErrSyntax
			}
			spelling, isNode = `"`+strconv.Itoa(len(t.literals))+`"`, true
			t.literals = append(t.literals, v)
		case isNameStart(c):
			if previous == "..." && token != "on" || previous == "fragment" && i == 1 {
				spelling = "_" + token
			}
			// An alias or a key is part of the node after it.
			isNode = previous == "@" || brackets > 0 && previous != "..." && !strings.HasPrefix(text, ":")
		case c == '(' || c == '[' || c == '{':
			isNode, inArguments = inArguments, inArguments || c == '('
			brackets++
		case c == ')' || c == ']' || c == '}':
			inArguments = inArguments && c != ')'
			brackets--
		case token == "...":
			isNode = true
		}
		if isNode {
			t.nodes++
		}
		t.text, previous = append(append(t.text, spelling...), ' '), token
		switch {
		case t.nodes > maxNodes:
			return "", ErrTooComplex
		case brackets > maxBrackets:
			return "", ErrSyntax
		case brackets == 0 && token == "}":
			return text, nil
		}
	}
	return "", ErrSyntax
}

// skipIgnored drops leading blanks, commas and comments.
func skipIgnored(text string) string {
	for text != "" {
		switch c := text[0]; {
		case c == ' ' || c == '\n' || c == ',' || c == '\t' || c == '\r':
			text = text[1:]
		case c == '#':
			text = text[lengthBefore(text, "\r\n"):]
		case strings.HasPrefix(text, byteOrderMark):
			text = text[len(byteOrderMark):]
		default:
			return text
		}
	}
	return ""
}

// tokenLength measures the token that starts text. That of a string with no end
// is its first quote.
func tokenLength(text string) int {
	switch c := text[0]; {
	case isNameStart(c):
		return nameLength(text)
	case c == '-' || isDigit(c):
		return lengthBefore(text, " \n\r\t,#!$:=@|&()[]{}")
	case strings.HasPrefix(text, "..."):
		return len("...")
	case strings.HasPrefix(text, blockQuote):
		for end := len(blockQuote); ; end += len(blockQuote) {
			i := strings.Index(text[end:], blockQuote)
			if i < 0 {
				break
			}
			if end += i; text[end-1] != '\\' {
				return end + len(blockQuote)
			}
		}
	case c == '"':
		for i := 1; i < len(text) && text[i] != '\n'; i++ {
			switch text[i] {
			case '\\':
				i++
			case '"':
				return i + 1
			}
		}
	}
	return 1
}

// literal reads a string or a number.
func literal(token string) (v value, ok bool) {
	switch {
	case strings.HasPrefix(token, blockQuote):
		body := dedent(token[len(blockQuote) : len(token)-len(blockQuote)])
		return value{kind: stringValue, text: strings.ReplaceAll(body, `\`+blockQuote, blockQuote)}, true
	case token[0] == '"' && len(token) > 1:
		text, ok := unescape(token[1 : len(token)-1])
		return value{kind: stringValue, text: text}, ok
	}
	l := lexer.New(&ast.Source{Input: token})
	read, err := l.ReadToken()
	if err != nil || read.Value != token {
		return value{}, false
	}
	if read.Kind == lexer.Int {
		n, err := strconv.ParseInt(token, 10, 64)
		return value{kind: intValue, n: n}, err == nil
	}
	f, _ := strconv.ParseFloat(token, 64) // out of range, it is infinite to indexers too
	// Indexers refuse an unsigned exponent that starts with 0 or 9.
	e := strings.IndexAny(token, "eE")
	return value{kind: floatValue, float: f}, e < 0 || token[e+1] != '0' && token[e+1] != '9'
}

// unescape decodes the inside of a string, which never ends in a lone
// backslash. As indexers read it, \b is U+0010, surrogates are refused even in
// pairs, and the first digit after \u may be a plus sign.
func unescape(text string) (string, bool) {
	if !strings.Contains(text, `\`) {
		return text, true
	}
	out := make([]byte, 0, len(text))
	for {
		plain, escape, found := strings.Cut(text, `\`)
		out = append(out, plain...)
		if !found {
			return string(out), true
		}
		if i := strings.IndexByte(`"\/bfnrt`, escape[0]); i >= 0 {
			out, text = append(out, "\"\\/\x10\f\n\r\t"[i]), escape[1:]
			continue
		}
		if escape[0] != 'u' || len(escape) < 5 {
			return "", false
		}
		r, err := strconv.ParseUint(strings.TrimPrefix(escape[1:5], "+"), 16, 16)
		if err != nil || !utf8.ValidRune(rune(r)) {
			return "", false
		}
		out, text = utf8.AppendRune(out, rune(r)), escape[5:]
	}
}

// dedent drops a block string's outer blank lines and its common indent.
func dedent(body string) string {
	lines := strings.Split(strings.ReplaceAll(body, "\r\n", "\n"), "\n")
	first, last, common := -1, -1, len(body)
	for i, line := range lines {
		content := strings.TrimLeftFunc(line, unicode.IsSpace)
		if content == "" {
			continue
		}
		if last = i; first < 0 {
			first = i
		}
		if i > 0 {
			common = min(common, len(line)-len(content))
		}
	}
	for i := 1; i <= last; i++ {
		if len(lines[i]) >= common {
			lines[i] = lines[i][common:]
		}
	}
	return strings.Join(lines[max(first, 0):last+1], "\n")
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isNameStart(c byte) bool { return c == '_' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }

func nameLength(s string) (n int) {
	for n < len(s) && (isNameStart(s[n]) || n > 0 && isDigit(s[n])) {
		n++
	}
	return n
}

func digitsLength(s string) (n int) {
	for n < len(s) && isDigit(s[n]) {
		n++
	}
	return n
}

// lengthBefore measures s up to the first of stops, or to its end.
func lengthBefore(s, stops string) int {
	if i := strings.IndexAny(s, stops); i >= 0 {
		return i
	}
	return len(s)
}
