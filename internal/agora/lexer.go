package agora

import (
	"errors"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const byteOrderMark = "\ufeff"

// lexer reads GraphQL tokens on demand. Between calls it rests at the start of
// a token. After the first error it sees only the end of the text, which ends
// every loop of the parser.
type lexer struct {
	rest     string
	brackets int
	err      error
}

func (l *lexer) fail(err error) {
	if l.err == nil {
		l.err = err
	}
	l.rest = ""
}

// peek returns the next byte, or 0 at the end.
func (l *lexer) peek() byte {
	if l.rest == "" {
		return 0
	}
	return l.rest[0]
}

// advance consumes n bytes and the blanks, commas and comments after them.
func (l *lexer) advance(n int) string {
	token := l.rest[:n]
	for l.rest = l.rest[n:]; l.rest != ""; l.rest = l.rest[n:] {
		switch c := l.rest[0]; {
		case c == ' ' || c == '\n' || c == ',' || c == '\t' || c == '\r':
			n = 1
		case c == '#':
			n = lengthBefore(l.rest, "\r\n")
		case strings.HasPrefix(l.rest, byteOrderMark):
			n = len(byteOrderMark)
		default:
			return token
		}
	}
	return token
}

// accept consumes the punctuator c if it is next.
func (l *lexer) accept(c byte) bool {
	if l.peek() != c {
		return false
	}
	l.advance(1)
	switch c {
	case '(', '[', '{':
		if l.brackets++; l.brackets > maxBrackets {
			l.fail(ErrSyntax)
		}
	case ')', ']', '}':
		l.brackets--
	}
	return true
}

func (l *lexer) expect(c byte) {
	if !l.accept(c) {
		l.fail(ErrSyntax)
	}
}

// until reports whether a list goes on, and otherwise consumes its closer.
func (l *lexer) until(closer byte) bool { return l.err == nil && !l.accept(closer) }

func (l *lexer) atName() bool { return isNameStart(l.peek()) }

func (l *lexer) name() string {
	if !l.atName() {
		l.fail(ErrSyntax)
	}
	return l.advance(nameLength(l.rest))
}

// keyword consumes the name word if it is next.
func (l *lexer) keyword(word string) bool {
	if l.rest[:nameLength(l.rest)] != word {
		return false
	}
	l.advance(len(word))
	return true
}

func (l *lexer) number() value {
	token := l.advance(lengthBefore(l.rest, " \n\r\t,#!$:=@|&()[]{}"))
	unsigned := strings.TrimPrefix(token, "-")
	whole := digitsLength(unsigned)
	switch {
	case whole == 0 || whole > 1 && unsigned[0] == '0':
	case whole == len(unsigned):
		if n, err := strconv.ParseInt(token, 10, 64); err == nil {
			return value{kind: intValue, n: n}
		}
	case isFloatTail(unsigned[whole:]):
		if f, err := strconv.ParseFloat(token, 64); !errors.Is(err, strconv.ErrSyntax) {
			return value{kind: floatValue, float: f}
		}
	}
	l.fail(ErrSyntax)
	return value{}
}

// isFloatTail checks what follows the whole part of a float. Indexers refuse
// an unsigned exponent that starts with 0 or 9.
func isFloatTail(tail string) bool {
	tail = tail[fractionLength(tail):]
	if tail == "" {
		return true
	}
	return len(tail) >= 2 && (tail[0] == 'e' || tail[0] == 'E') &&
		strings.IndexByte("+-12345678", tail[1]) >= 0 && digitsLength(tail[2:]) == len(tail)-2
}

func (l *lexer) quoted() string {
	if strings.HasPrefix(l.rest, `"""`) {
		return l.blockString()
	}
	for i := 1; i < len(l.rest) && l.rest[i] != '\n'; i++ {
		switch l.rest[i] {
		case '\\':
			i++
		case '"':
			text, ok := unescape(l.advance(i + 1)[1:i])
			if !ok {
				l.fail(ErrSyntax)
			}
			return text
		}
	}
	l.fail(ErrSyntax)
	return ""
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

func (l *lexer) blockString() string {
	const quotes = `"""`
	for end := len(quotes); ; end += len(quotes) {
		i := strings.Index(l.rest[end:], quotes)
		if i < 0 {
			l.fail(ErrSyntax)
			return ""
		}
		if end += i; l.rest[end-1] != '\\' {
			body := l.advance(end + len(quotes))[len(quotes):end]
			return strings.ReplaceAll(dedent(body), `\`+quotes, quotes)
		}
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

// fractionLength measures a leading point and its digits, of which there must be one.
func fractionLength(s string) int {
	if len(s) < 2 || s[0] != '.' || !isDigit(s[1]) {
		return 0
	}
	return 1 + digitsLength(s[1:])
}

// lengthBefore measures s up to the first of stops, or to its end.
func lengthBefore(s, stops string) int {
	if i := strings.IndexAny(s, stops); i >= 0 {
		return i
	}
	return len(s)
}
