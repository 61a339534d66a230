package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tailscale/hujson"

	"graphgateway/internal/lib/text"
)

const (
	maxMessages = 50
	maxNesting  = 128
)

// reader holds one file and what has been found wrong with it.
type reader struct {
	file                      string
	source                    string
	environment               environment
	errors, dangers, warnings messages
	// asked holds every key that was looked for, as in api_keys[].domains.
	asked map[string]bool
}

func newReader(file string, environment environment) *reader {
	return &reader{file: file, environment: environment, asked: map[string]bool{}}
}

// root parses JSON with comments and trailing commas.
func (r *reader) root(data []byte) (root value, ok bool) {
	r.source = decodeText(data) + "\n" // ends a comment on the last line
	root = value{reader: r}
	if strings.TrimSpace(r.source) == "" {
		root.fail("the file is empty")
		return root, false
	}
	if offset := firstInvalidByte(r.source); offset >= 0 {
		value{reader: r, offset: offset}.fail("not UTF-8 or UTF-16 text; save the file as UTF-8")
		return root, false
	}
	if offset := firstTooDeep(r.source); offset >= 0 {
		value{reader: r, offset: offset}.fail("nested more than %d levels deep", maxNesting)
		return root, false
	}
	tree, err := hujson.Parse([]byte(r.source))
	if err != nil {
		r.errors.add(0, func() string { return r.file + syntaxMessage(err) })
		return root, false
	}
	root.offset, root.json = tree.StartOffset, tree.Value
	return root, true
}

var syntaxError = regexp.MustCompile(`(?s)^hujson: line (\d+), column (\d+): (.*)`)

// syntaxMessage rewords the parser's error, which may quote a secret.
func syntaxMessage(err error) string {
	parts := syntaxError.FindStringSubmatch(err.Error())
	if parts == nil {
		return ": not valid JSON"
	}
	cause := parts[3]
	switch {
	case strings.HasPrefix(cause, `invalid literal: "`):
		cause = `a string has no closing quote on its line, or has a tab or a lone \ (write \t, \\)`
	case strings.HasPrefix(cause, "invalid literal"):
		cause = "not a number, true, false or null; text and keys need double quotes"
	case strings.HasSuffix(cause, "unexpected EOF"):
		cause = `the file ends early; a closing }, ], " or */ is missing`
	case strings.Contains(cause, "at start of"):
		cause += `; text and keys need straight double quotes, and comments start with //`
	}
	return fmt.Sprintf(":%s: not valid JSON at column %s: %s", parts[1], parts[2], cause)
}

func firstInvalidByte(source string) int {
	for offset, r := range source {
		if r == utf8.RuneError && !strings.HasPrefix(source[offset:], string(utf8.RuneError)) {
			return offset
		}
	}
	return -1
}

// firstTooDeep guards the parser, which recurses without a limit.
func firstTooDeep(source string) int {
	depth, closer := 0, "" // closer ends the string or comment that we are in
	for i := 0; i < len(source); i++ {
		switch rest := source[i:]; {
		case closer == `"` && rest[0] == '\\':
			i++
		case closer != "":
			if strings.HasPrefix(rest, closer) {
				i, closer = i+len(closer)-1, ""
			}
		case rest[0] == '"':
			closer = `"`
		case strings.HasPrefix(rest, "//"):
			closer = "\n"
		case strings.HasPrefix(rest, "/*"):
			i, closer = i+1, "*/"
		case rest[0] == ']' || rest[0] == '}':
			depth--
		case rest[0] == '[' || rest[0] == '{':
			if depth++; depth > maxNesting {
				return i
			}
		}
	}
	return -1
}

func (r *reader) err() error {
	if len(r.errors.kept) == 0 {
		return nil
	}
	return errors.New(strings.Join(r.errors.lines(), "\n"))
}

// messages keeps the first few of its kind, and counts the rest.
type messages struct {
	kept    []message
	dropped int
}

type message struct {
	offset int
	text   string
}

// add takes a function because finding a line number costs a pass over the file.
func (m *messages) add(offset int, text func() string) {
	if len(m.kept) == maxMessages {
		m.dropped++
		return
	}
	m.kept = append(m.kept, message{offset, text()})
}

// lines returns the messages in the file's order.
func (m *messages) lines() []string {
	slices.SortStableFunc(m.kept, func(a, b message) int { return a.offset - b.offset })
	var lines []string
	for _, message := range m.kept {
		lines = append(lines, message.text)
	}
	if m.dropped > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", m.dropped))
	}
	return lines
}

var (
	longHex   = regexp.MustCompile(`[0-9a-fA-F]{32,}`)
	afterSign = regexp.MustCompile(`(?s)(=|://).*`)
)

// printable makes a name or path from the file fit for a message, hiding what
// looks like a key, URL or setting's value pasted in the wrong place.
func printable(name string) string {
	const addressDigits, maxBytes = 40, 300
	name = longHex.ReplaceAllStringFunc(name, func(digits string) string {
		if len(digits) == addressDigits {
			return digits
		}
		return redacted
	})
	return text.Clip(afterSign.ReplaceAllString(name, "${1}"+redacted), maxBytes)
}
