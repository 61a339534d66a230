package logging

import (
	"context"
	"log/slog"
	"math"
	"strconv"
	"time"
)

// plainJSON is a slog.JSONHandler with a short cut for lines such as every query
// writes: numbers, and text that needs no escaping. The bytes are the same.
type plainJSON struct {
	slog.Handler // takes all other lines, and stands alone once attributes are added
	out          *buffer
	target       string // the attribute that Handler has, as it spells it
}

func (h *plainJSON) Handle(ctx context.Context, r slog.Record) error {
	line := r.Time.AppendFormat(append(make([]byte, 0, 768), `{"time":"`...), time.RFC3339Nano)
	line, plain := appendText(append(line, `","level":"INFO","msg":`...), r.Message)
	line = append(line, h.target...)
	if plain = plain && r.Level == slog.LevelInfo && !r.Time.IsZero(); plain {
		r.Attrs(func(attr slog.Attr) bool {
			line, plain = appendAttr(line, attr)
			return plain
		})
	}
	if !plain {
		return h.Handler.Handle(ctx, r)
	}
	_, err := h.out.Write(append(line, "}\n"...))
	return err
}

func appendAttr(line []byte, attr slog.Attr) (_ []byte, plain bool) {
	if line, plain = appendText(append(line, ','), attr.Key); !plain {
		return line, false
	}
	switch line = append(line, ':'); attr.Value.Kind() {
	case slog.KindString:
		return appendText(line, attr.Value.String())
	case slog.KindInt64:
		return strconv.AppendInt(line, attr.Value.Int64(), 10), true
	case slog.KindFloat64:
		// Outside this range JSON has exponents, or no spelling at all.
		size := math.Abs(attr.Value.Float64())
		return strconv.AppendFloat(line, attr.Value.Float64(), 'f', -1, 64), size == 0 || 1e-6 <= size && size < 1e21
	default:
		return line, false
	}
}

func appendText(line []byte, text string) (_ []byte, plain bool) {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			return line, false
		}
	}
	return append(append(append(line, '"'), text...), '"'), true
}
