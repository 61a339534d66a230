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
	more     func(unread []byte) []byte
	strict   bool
	mistyped bool
	untaken  bool // the loop has not read the item that it was given
}

// NewCursor returns a Cursor at the document's one value.
func NewCursor(data []byte) *Cursor { return &Cursor{data: data} }

// NewStrict is NewCursor, except that a null is of the wrong type for all but
// Raw, and half a surrogate pair in a key or a Text is a syntax error.
func NewStrict(data []byte) *Cursor { return &Cursor{data: data, strict: true} }

// NewStream returns a Cursor on a document that is not held whole. It calls more
// when a value is incomplete or malformed, for the unread text and some that
// follows, or nil to give up. A text is valid only until the Cursor next moves.
func NewStream(more func(unread []byte) []byte) *Cursor { return &Cursor{more: more} }

// Err returns ErrSyntax if what has been read is not valid, or else ErrType if a
// value had an unexpected type.
func (c *Cursor) Err() error {
	switch {
	case c.at == invalid:
		return ErrSyntax
	case c.mistyped:
		return ErrType
	default:
		return nil
	}
}

// End is Err once the document's value has been read: nothing may follow it.
func (c *Cursor) End() error {
	if c.peek(); c.at != len(c.data) {
		return ErrSyntax
	}
	return c.Err()
}

// Rest returns the unread text that the Cursor holds.
func (c *Cursor) Rest() []byte {
	if c.at == invalid {
		return nil
	}
	return c.data[c.at:]
}

// Skip passes a value that the caller has found to be the first n bytes of Rest.
func (c *Cursor) Skip(n int) { c.at, c.untaken = c.at+n, false }

// Raw returns any value's text.
func (c *Cursor) Raw() []byte {
	for {
		c.at = skipSpace(c.data, c.at)
		start, end := c.at, skipValue(c.data, c.at, maxDepth)
		if (end == invalid || end == len(c.data)) && c.fill() { // a number could go on
			continue
		}
		if c.at, c.untaken = end, false; end == invalid {
			return nil
		}
		return c.data[start:end]
	}
}

// Text returns a string's content, which is part of the document unless it has escapes.
func (c *Cursor) Text() []byte {
	if !c.opens('"') {
		return nil
	}
	return c.unquote(c.Raw())
}

func (c *Cursor) unquote(quoted []byte) []byte {
	if quoted != nil && bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	text, _, err := Unquote(nil, quoted)
	if c.mistyped = c.mistyped || err != nil; err != nil && c.strict {
		c.at = invalid
	}
	return text
}

// LongText is Text for a string that is most of a whole document, which it decodes
// into buffer as Unquote does. Half a surrogate pair counts as a syntax error.
func (c *Cursor) LongText(buffer []byte) []byte {
	if !c.opens('"') {
		return nil
	}
	text, n, err := Unquote(buffer, c.Rest())
	if c.Skip(n); err != nil {
		c.at = invalid
	}
	return text
}

// Members yields an object's keys, with the Cursor at each one's value. A value
// that the loop does not read is skipped. Leaving the loop early is an error.
func (c *Cursor) Members() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for more := c.enter('{', '}'); more; {
			key := c.key()
			more = c.next(c.at != invalid && yield(key), '}')
		}
	}
}

// Elements yields an array's indexes, as Members yields keys.
func (c *Cursor) Elements() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, more := 0, c.enter('[', ']'); more; i++ {
			c.untaken = true
			more = c.next(yield(i), ']')
		}
	}
}

// fill reports whether a stream gave more text.
func (c *Cursor) fill() bool {
	if c.more == nil || c.at == invalid {
		return false
	}
	data := c.more(c.data[c.at:])
	if data != nil {
		c.data, c.at = data, 0
	}
	return data != nil
}

// peek steps over spaces, and returns the next byte.
func (c *Cursor) peek() byte {
	for {
		if c.at = skipSpace(c.data, c.at); c.at != len(c.data) || !c.fill() {
			return at(c.data, c.at)
		}
	}
}

// opens reports whether the value starts with opener, and skips it if not.
func (c *Cursor) opens(opener byte) bool {
	if c.peek() == opener {
		return true
	}
	c.mistyped = !IsNull(c.Raw()) || c.strict || c.mistyped
	return false
}

// enter steps into a container, and reports whether it has an item.
func (c *Cursor) enter(opener, closer byte) bool {
	if !c.opens(opener) {
		return false
	}
	c.Skip(1)
	empty := c.peek() == closer
	if empty {
		c.at++
	}
	return !empty
}

// key reads up to a member's value.
func (c *Cursor) key() []byte {
	for {
		start := skipSpace(c.data, c.at)
		end := skipString(c.data, start)
		value := skipColon(c.data, end)
		if (value == invalid || value == len(c.data)) && c.fill() {
			continue
		}
		if c.at, c.untaken = value, true; value == invalid {
			return nil
		}
		return c.unquote(c.data[start:end])
	}
}

// next steps past an item, and reports whether another follows.
func (c *Cursor) next(wanted bool, closer byte) bool {
	if wanted && c.untaken {
		c.Raw()
	}
	mark := c.peek()
	if c.at++; !wanted || mark != ',' && mark != closer {
		c.at = invalid
	}
	return wanted && mark == ','
}
