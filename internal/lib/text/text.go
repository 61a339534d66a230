// Package text bounds and cleans what strangers send before it is quoted in an
// error, a log line, a header or a Kafka record.
package text

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Clip returns at most limit bytes of s as valid UTF-8, with spaces for control
// characters. It never cuts inside a character, and never keeps a large s alive.
func Clip(s string, limit int) string {
	var out strings.Builder
	out.Grow(min(len(s), limit))
	for _, r := range s {
		if unicode.IsControl(r) {
			r = ' '
		}
		if out.Len()+utf8.RuneLen(r) > limit {
			break
		}
		out.WriteRune(r)
	}
	return out.String()
}
