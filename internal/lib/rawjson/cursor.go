package rawjson

import (
	"bytes"
	"iter"
)

// Cursor reads a nested document in one pass. Each method reads the value that
// the Cursor is at. A null, or a value of another type than asked for, is skipped
// and reads as empty, and so does everything after a syntax error.
type Cursor struct {
	data     []byte
	at       int // invalid after a syntax error
	mistyped bool
}

// NewCursor returns a Cursor at the document's one value.
func NewCursor(data []byte) *Cursor { return &Cursor{data: data, at: skipSpace(data, 0)} }

// End is called once the document's value has been read. It returns ErrSyntax if
// the document is not valid, or else ErrType if a value had an unexpected type.
func (c *Cursor) End() error {
	switch {
	case skipSpace(c.data, c.at) != len(c.data):
		return ErrSyntax
	case c.mistyped:
		return ErrType
	default:
		return nil
	}
}

// Raw returns any value's text.
func (c *Cursor) Raw() []byte {
	start := c.at
	if c.at = skipValue(c.data, start, maxDepth); c.at == invalid {
		return nil
	}
	return c.data[start:c.at]
}

// opens reports whether the value starts with opener, and skips it if not.
func (c *Cursor) opens(opener byte) bool {
	if at(c.data, c.at) == opener {
		return true
	}
	c.mistyped = !IsNull(c.Raw()) || c.mistyped
	return false
}

// Text returns a string's content, which is part of the document unless it has escapes.
func (c *Cursor) Text() []byte {
	if !c.opens('"') {
		return nil
	}
	quoted := c.Raw()
	if quoted != nil && bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	text, _, err := Unquote(nil, quoted)
	c.mistyped = c.mistyped || err != nil // half a surrogate pair is no text
	return text
}

// LongText is Text for a string that is most of the document, which it decodes
// into buffer as Unquote does. Half a surrogate pair counts as a syntax error.
func (c *Cursor) LongText(buffer []byte) []byte {
	if !c.opens('"') {
		return nil
	}
	text, n, err := Unquote(buffer, c.data[c.at:])
	if c.at += n; err != nil {
		c.at = invalid
	}
	return text
}

// Members yields an object's keys, with the Cursor at each one's value. A value
// that the loop does not read is skipped. Leaving the loop early is an error.
func (c *Cursor) Members() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for more := c.enter('{', '}'); more; {
			if at(c.data, c.at) != '"' {
				c.at = invalid
			}
			key := c.Text()
			c.at = skipColon(c.data, c.at)
			start := c.at
			more = c.next(start, start != invalid && yield(key), '}')
		}
	}
}

// Elements yields an array's indexes, as Members yields keys.
func (c *Cursor) Elements() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, more := 0, c.enter('[', ']'); more; i++ {
			start := c.at
			more = c.next(start, yield(i), ']')
		}
	}
}

// enter steps into a container, and reports whether it has an item.
func (c *Cursor) enter(opener, closer byte) bool {
	if !c.opens(opener) {
		return false
	}
	if c.at = skipSpace(c.data, c.at+1); at(c.data, c.at) == closer {
		c.at++
		return false
	}
	return true
}

// next steps past the value that began at start, and reports whether an item follows.
func (c *Cursor) next(start int, wanted bool, closer byte) bool {
	if c.at == start {
		c.Raw()
	}
	switch end := skipSpace(c.data, c.at); {
	case wanted && at(c.data, end) == ',':
		c.at = skipSpace(c.data, end+1)
		return true
	case wanted && at(c.data, end) == closer:
		c.at = end + 1
	default:
		c.at = invalid
	}
	return false
}
