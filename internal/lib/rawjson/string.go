package rawjson

import (
	"encoding/binary"
	"encoding/hex"
	"math/bits"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	wordSize      = 8
	unicodeLength = len(`\u0000`)
)

// plainPrefix counts the bytes of a little-endian word that come before its
// first quote, backslash or control character.
func plainPrefix(word uint64) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	// Subtracting sets a byte's high bit if it was below the subtrahend. A borrow
	// can mark later bytes falsely, but never an earlier one. Flipping bit 1
	// swaps the quote with the space, which puts it next to the control characters.
	marks := ((word ^ ones*2) - ones*(' '+1)) | ((word ^ ones*'\\') - ones)
	return bits.TrailingZeros64(marks&^word&highs) / 8
}

func skipString(data []byte, i int) int {
	if at(data, i) != '"' {
		return invalid
	}
	for i++; ; {
		for i+wordSize <= len(data) {
			n := plainPrefix(binary.LittleEndian.Uint64(data[i:]))
			if n < wordSize {
				i += n
				break
			}
			i += wordSize
		}
		switch c := at(data, i); {
		case c == '"':
			return i + 1
		case c == '\\':
			_, n := escape(data[i:])
			if n == 0 {
				return invalid
			}
			i += n
		case c < ' ':
			return invalid
		default:
			i++
		}
	}
}

// Unquote decodes the string at the start of data into buffer, which it grows
// to len(data) if it is smaller. It returns the text and the quoted length.
func Unquote(buffer, data []byte) (text []byte, length int, err error) {
	if at(data, 0) != '"' {
		return nil, 0, ErrType
	}
	out := slices.Grow(buffer[:0], len(data))[:len(data)]
	for read, written := 1, 0; ; {
		read, written = copyPlain(out, data, read, written)
		switch c := at(data, read); {
		case c == '"':
			return out[:written], read + 1, nil
		case c == '\\':
			r, n := escapedRune(data[read:])
			if n == 0 {
				return nil, 0, ErrSyntax
			}
			read += n
			written += utf8.EncodeRune(out[written:], r)
		case c < ' ':
			return nil, 0, ErrSyntax
		default:
			out[written] = c
			read++
			written++
		}
	}
}

// copyPlain copies a word at a time while it meets only plain bytes and escaped
// quotes, which is nearly all of a JSON document inside a string.
func copyPlain(out, data []byte, read, written int) (int, int) {
	for read+wordSize < len(data) {
		word := binary.LittleEndian.Uint64(data[read:])
		binary.LittleEndian.PutUint64(out[written:], word)
		n := plainPrefix(word)
		if n == wordSize {
			read += wordSize
			written += wordSize
			continue
		}
		read += n
		written += n
		if data[read] != '\\' || data[read+1] != '"' {
			break
		}
		out[written] = '"'
		read += 2
		written++
	}
	return read, written
}

// escapedRune is escape with surrogate pairs joined.
func escapedRune(data []byte) (r rune, length int) {
	r, length = escape(data)
	if !utf16.IsSurrogate(r) {
		return r, length
	}
	if at(data, length) == '\\' {
		low, n := escape(data[length:])
		if r = utf16.DecodeRune(r, low); r != utf8.RuneError {
			return r, length + n
		}
	}
	return 0, 0
}

// escape decodes the escape sequence at the start of data. Length 0 means invalid.
func escape(data []byte) (r rune, length int) {
	switch c := at(data, 1); c {
	case '"', '\\', '/':
		return rune(c), 2
	case 'b':
		return '\b', 2
	case 'f':
		return '\f', 2
	case 'n':
		return '\n', 2
	case 'r':
		return '\r', 2
	case 't':
		return '\t', 2
	case 'u':
		var unit [2]byte
		if len(data) >= unicodeLength {
			if _, err := hex.Decode(unit[:], data[2:unicodeLength]); err == nil {
				return rune(binary.BigEndian.Uint16(unit[:])), unicodeLength
			}
		}
	}
	return 0, 0
}
