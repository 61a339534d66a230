package gql

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// writer resolves fields and appends them as JSON in one pass.
type writer struct{ buf []byte }

func (w *writer) object(object Object, fields []*Field) error {
	if len(w.buf) > maxAnswerBytes {
		return Unattestablef("the result size of %d is larger than the allowed limit of %d", len(w.buf), maxAnswerBytes)
	}
	w.buf = append(w.buf, '{')
	for i, f := range fields {
		w.separate(i)
		w.buf = append(AppendString(w.buf, f.Key), ':')
		if f.Name == "__typename" {
			w.buf = AppendString(w.buf, f.parent)
			continue
		}
		value, err := object.Resolve(f.Name, f.Args)
		if err != nil {
			return err
		}
		if err := w.value(value, f); err != nil {
			return err
		}
	}
	w.buf = append(w.buf, '}')
	return nil
}

func (w *writer) separate(index int) {
	if index > 0 {
		w.buf = append(w.buf, ',')
	}
}

func (w *writer) value(value any, f *Field) error {
	switch v := value.(type) {
	case nil:
		if f.required {
			return errorAt(f.position, "Null value resolved for non-null field `%s`", f.Name)
		}
		w.buf = append(w.buf, "null"...)
	case string:
		w.buf = AppendString(w.buf, v)
	case int64:
		w.buf = strconv.AppendInt(w.buf, v, 10)
	case bool:
		w.buf = strconv.AppendBool(w.buf, v)
	case json.RawMessage:
		w.buf = append(w.buf, v...)
	case []Object:
		return writeList(w, v, f)
	case []string:
		return writeList(w, v, f)
	case Object:
		return w.object(v, f.children)
	case fmt.Stringer:
		w.buf = AppendString(w.buf, v.String())
	default:
		return Unattestablef("internal error: field `%s` resolved to a %T", f.Name, value)
	}
	return nil
}

func writeList[T any](w *writer, list []T, f *Field) error {
	w.buf = append(w.buf, '[')
	for i, element := range list {
		w.separate(i)
		if err := w.value(element, f); err != nil {
			return err
		}
	}
	w.buf = append(w.buf, ']')
	return nil
}

// AppendString appends UTF-8 text as a JSON string. Unlike encoding/json it
// escapes only what it must, as indexers do.
func AppendString[T string | []byte](buf []byte, text T) []byte {
	buf = append(buf, '"')
	start := 0
	for i := range len(text) {
		c := text[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		buf = append(buf, text[start:i]...)
		start = i + 1
		if short := strings.IndexByte("\"\\\b\f\n\r\t", c); short >= 0 {
			buf = append(buf, '\\', `"\bfnrt`[short])
		} else {
			buf = fmt.Appendf(buf, `\u%04x`, c)
		}
	}
	return append(append(buf, text[start:]...), '"')
}
