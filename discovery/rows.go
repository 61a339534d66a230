package discovery

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"graphgateway/internal/lib/rawjson"
)

const (
	// maxRows is well above the largest batch that is asked for.
	maxRows = 1000
	// windowBytes holds most replies whole.
	windowBytes = 32 << 10
)

var (
	errNoRows = errors.New("the reply has no rows")

	windows = sync.Pool{New: func() any { return new([windowBytes]byte) }}
)

// readRows calls each with the text of every element of {"data":{field:[…]}},
// which is valid only during the call and at most about rowLimit bytes long. It
// fails if the list is missing, but not for errors beside it.
func readRows(body io.Reader, field string, rowLimit int, each func(row []byte)) error {
	window := windows.Get().(*[windowBytes]byte)
	defer windows.Put(window)
	s := &rowScanner{body: body, window: window[:], left: rowLimit}
	var failure firstError
	found, rows := false, 0
	readRow := func() error {
		if rows++; rows > maxRows {
			return errTooLarge
		}
		err := s.value(each)
		s.left = rowLimit - len(s.unread)
		return err
	}
	err := s.object(func(key string) error {
		switch key {
		case "errors":
			return s.value(func(raw []byte) { _ = json.Unmarshal(raw, &failure) }) // only a hint
		case "data":
			return s.object(func(key string) (err error) {
				if key != field || found {
					return s.skip()
				}
				found, err = s.container('[', ']', readRow)
				return err
			})
		default:
			return s.skip()
		}
	})
	if err != nil || found {
		return err
	}
	return cmp.Or(failure.err(), errNoRows)
}

// rowScanner walks JSON without holding more than a window of it.
type rowScanner struct {
	body   io.Reader
	window []byte
	unread []byte // part of window
	left   int    // bytes that may be read before the next row has ended
	ended  error  // why the body gives no more
}

// fill reads on until the window is full, so that a reply which drips is not
// scanned again for every drop. It fails if it can add nothing.
func (s *rowScanner) fill() error {
	kept := len(s.unread)
	if s.left <= 0 {
		return errTooLarge
	}
	if 2*kept > len(s.window) {
		s.window = make([]byte, min(2*kept, kept+s.left))
	}
	filled, end := copy(s.window, s.unread), min(len(s.window), kept+s.left)
	for n := 0; filled < end && s.ended == nil; filled += n {
		n, s.ended = s.body.Read(s.window[filled:end])
	}
	s.unread, s.left = s.window[:filled], s.left-(filled-kept)
	switch {
	case filled > kept:
		return nil
	case errors.Is(s.ended, io.EOF):
		return fmt.Errorf("malformed reply: %w", rawjson.ErrSyntax)
	default:
		return s.ended
	}
}

// peek returns the next byte that is not a space.
func (s *rowScanner) peek() (byte, error) {
	for {
		if s.unread = bytes.TrimLeft(s.unread, " \t\r\n"); len(s.unread) > 0 {
			return s.unread[0], nil
		}
		if err := s.fill(); err != nil {
			return 0, err
		}
	}
}

func (s *rowScanner) expect(want byte) error {
	got, err := s.peek()
	if err == nil && got != want {
		err = fmt.Errorf("malformed reply: expected %c", want)
	}
	if err == nil {
		s.unread = s.unread[1:]
	}
	return err
}

// value takes what does not scan for incomplete, until no more of it can be read.
func (s *rowScanner) value(use func(raw []byte)) error {
	_, err := s.peek()
	for ; err == nil; err = s.fill() {
		// A number could go on past the window.
		if n, cut := rawjson.Length(s.unread); cut == nil && (n < len(s.unread) || s.ended != nil) {
			use(s.unread[:n])
			s.unread = s.unread[n:]
			break
		}
	}
	return err
}

func (s *rowScanner) skip() error { return s.value(func([]byte) {}) }

// container calls item, which must read it, for each one. It reports false for a null.
func (s *rowScanner) container(opener, closer byte, item func() error) (found bool, err error) {
	if first, _ := s.peek(); first == 'n' {
		return false, s.skip()
	}
	for separator := opener; err == nil; separator = ',' {
		if err = s.expect(separator); err != nil {
			break
		}
		if next, _ := s.peek(); next != closer || separator != opener {
			err = item()
		}
		if err == nil {
			if next, _ := s.peek(); next == closer {
				return true, s.expect(closer)
			}
		}
	}
	return true, err
}

// object calls member, which must read the value, for each key.
func (s *rowScanner) object(member func(key string) error) error {
	_, err := s.container('{', '}', func() error {
		var key string
		err := s.value(func(raw []byte) { key = string(rawjson.NewCursor(raw).Text()) })
		if err == nil {
			err = s.expect(':')
		}
		if err == nil {
			err = member(key)
		}
		return err
	})
	return err
}
