package compare

import (
	"bytes"
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
	"unique"

	"github.com/vektah/gqlparser/v2/ast"

	"graphgateway/internal/graphql"
	"graphgateway/internal/lib/rawjson"
)

const (
	defaultFirst = 100
	maxBounds    = 8
	maxNameBytes = 128
)

// window is what a field's arguments say of the rows that it lists.
type window struct {
	identity unique.Handle[string] // equal for fields that list alike
	unstable bool                  // a fulltext search, or a bucket that is still open
	first    int
	skips    bool
	order    attribute // ties break on the id, unless it is a child's id
	bounds   []bound
	opaque   bool // the locale may decide the filter, by something that a row does not show
}

// bound is a range filter that may be on text. BigInt and Bytes look the same.
type bound struct {
	attribute attribute
	operand   string
}

// Names from variables go into the query's text, so they must be names.
var (
	namePattern  = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	rangePattern = regexp.MustCompile(`_[gl]te?$`)
)

func validAttribute(name string) bool {
	field, inner, nested := strings.Cut(name, "__")
	return len(name) <= maxNameBytes && namePattern.MatchString(field) && (!nested || namePattern.MatchString(inner))
}

func newWindow(e *graphql.Editor, field *ast.Field) *window {
	identity := []byte(field.Name)
	argument := func(name string) json.RawMessage {
		value := e.Argument(field, name)
		identity = append(append(identity, 0), value...)
		return value
	}
	w := &window{first: defaultFirst, order: idAttribute}
	if first := argument("first"); !rawjson.IsNull(first) {
		w.first, _ = strconv.Atoi(string(first)) // 0 makes every list a full one
	}
	skip := argument("skip")
	w.skips = !rawjson.IsNull(skip) && string(skip) != "0"
	current := argument("current")
	w.unstable = !rawjson.IsNull(argument("text")) || !rawjson.IsNull(current) && string(current) != `"exclude"`
	if order := argument("orderBy"); !rawjson.IsNull(order) {
		name, _ := textOf(order)
		w.order = attribute(name)
		w.unstable = w.unstable || !validAttribute(name)
	}
	w.readFilter(rawjson.NewCursor(argument("where")), false)
	w.identity = unique.Make(string(identity))
	return w
}

// readFilter notes the conditions that a locale can decide.
func (w *window) readFilter(c *rawjson.Cursor, ofChild bool) {
	switch peek(c) {
	case '[':
		for range c.Elements() {
			w.readFilter(c, ofChild)
		}
	case '{':
		for key := range c.Members() {
			if name, next := string(key), peek(c); next == '{' || next == '[' {
				w.readFilter(c, ofChild || name != "and" && name != "or")
			} else {
				w.readCondition(name, c.Raw(), ofChild)
			}
		}
	}
}

func peek(c *rawjson.Cursor) byte {
	if rest := bytes.TrimLeft(c.Rest(), " \t\r\n"); len(rest) > 0 {
		return rest[0]
	}
	return 0
}

func (w *window) readCondition(name string, value []byte, ofChild bool) {
	operand, isText := textOf(value)
	if strings.HasSuffix(name, "_nocase") {
		// Some locales fold İ and the Kelvin sign into ASCII.
		w.opaque = w.opaque || strings.ContainsAny(operand, "iIkK") || strings.ContainsFunc(operand, func(r rune) bool { return r >= utf8.RuneSelf })
		return
	}
	field := rangePattern.ReplaceAllString(name, "")
	if !isText && field == string(idAttribute) && !rawjson.IsNull(value) {
		operand = string(value) // an ID may be written as an integer
	}
	switch {
	case field == name, operand == "": // nothing sorts below the empty text
	case ofChild, len(w.bounds) == maxBounds, !validAttribute(field), strings.Contains(field, "__"):
		w.opaque = true
	default:
		w.bounds = append(w.bounds, bound{attribute(field), operand})
	}
}

// attributes lists, each once, what decides whether and where a row is listed.
func (w *window) attributes() []attribute {
	all := []attribute{idAttribute, w.order}
	for _, b := range w.bounds {
		all = append(all, b.attribute)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// textOf decodes a JSON string. Half a surrogate pair makes it U+FFFD.
func textOf(value []byte) (text string, isText bool) {
	if len(value) == 0 || value[0] != '"' {
		return "", false
	}
	decoded, _, err := rawjson.Unquote(nil, value)
	if err != nil {
		return string(utf8.RuneError), true
	}
	return string(decoded), true
}
