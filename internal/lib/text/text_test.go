package text

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestClip(t *testing.T) {
	for in, want := range map[string]string{"abc": "abc", "abcdé": "abcd", "a\r\nb": "a  b", "\xffz": "\ufffdz", "abcdefg": "abcde"} {
		if got := Clip(in, 5); got != want {
			t.Errorf("Clip(%q) = %q, want %q", in, got, want)
		}
	}
}

func FuzzClip(f *testing.F) {
	f.Add("é\x00\xff😀", uint8(4))
	f.Fuzz(func(t *testing.T, s string, limit uint8) {
		if got := Clip(s, int(limit)); len(got) > int(limit) || !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) {
			t.Errorf("Clip(%q, %d) = %q", s, limit, got)
		}
	})
}
