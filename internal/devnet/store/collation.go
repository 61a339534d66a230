package store

import (
	"cmp"
	"strings"
	"unicode"
)

// Linguistic is a string in a database whose collation is like en_US: letters
// and digits decide, and only then case and punctuation.
type Linguistic string

func (l Linguistic) String() string { return string(l) }

func (l Linguistic) compare(other Linguistic) int {
	return cmp.Or(strings.Compare(l.letters(), other.letters()), cmp.Compare(other, l))
}

func (l Linguistic) letters() string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, string(l))
}
