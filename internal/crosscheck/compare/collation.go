package compare

import (
	"unicode"
	"unicode/utf8"
)

// sortAlike reports whether every database puts two texts in the same order,
// whichever that is. It needs no type: numbers, bytes and enums have one order
// anyway, and for text the first difference decides under bytes and under a
// linguistic collation alike, if it is between ASCII letters or digits and case
// does not turn it round.
func sortAlike(a, b string) bool {
	i := 0
	for i < len(a) && i < len(b) && a[i] == b[i] {
		i++
	}
	if i == len(a) || i == len(b) {
		// A prefix comes first, except in scripts that swap a vowel with what follows.
		return a == b || i == 0 || a[i-1] < utf8.RuneSelf
	}
	x, y := rune(a[i]), rune(b[i])
	lowerX, lowerY := unicode.ToLower(x), unicode.ToLower(y)
	return alphanumeric(x) && alphanumeric(y) && lowerX != lowerY && (x < y) == (lowerX < lowerY)
}

func alphanumeric(r rune) bool {
	return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
}
