package peer

import (
	"bytes"
	"cmp"
	"context"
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

// List is a query for one list, with the bounds on its reply.
type List struct {
	Field, Arguments, Selection string

	RowLimit int    // about the most bytes in one row
	Budget   *int64 // bytes, which the reply spends, so several can share them
}

// Rows calls each with the text of every row, which is valid only during the
// call. It fails if the list is missing, but not for errors beside it.
func (p Peer) Rows(ctx context.Context, list List, each func(row []byte)) error {
	body, err := p.open(ctx, "{"+list.Field+"("+list.Arguments+"){"+list.Selection+"}}")
	if err != nil {
		return err
	}
	defer body.Close()
	if err := readRows(&meter{body, list.Budget}, list.Field, list.RowLimit, each); err != nil {
		return err
	}
	// Reading to the end lets the connection be used again.
	_, _ = io.CopyN(io.Discard, body, MaxErrorBytes)
	return nil
}

func readRows(body io.Reader, field string, rowLimit int, each func(row []byte)) error {
	buffer := windows.Get().(*[windowBytes]byte)
	defer windows.Put(buffer)
	w := &window{body: body, buffer: buffer[:], left: rowLimit}
	c := rawjson.NewStream(w.slide)
	var failure firstError
	found := false
	for key := range c.Members() {
		switch string(key) {
		case "errors":
			_ = json.Unmarshal(c.Raw(), &failure) // only a hint
		case "data":
			for key := range c.Members() {
				if string(key) != field || found {
					continue
				}
				found = bytes.HasPrefix(c.Rest(), []byte("["))
				for i := range c.Elements() {
					if i == maxRows {
						return errTooLarge
					}
					if row := c.Raw(); row != nil {
						each(row)
					}
					w.left = rowLimit - len(c.Rest())
				}
			}
		}
	}
	switch err := c.Err(); {
	case err != nil:
		return cmp.Or(w.failure, fmt.Errorf("malformed reply: %w", err))
	case found:
		return nil
	default:
		return cmp.Or(failure.err(), errNoRows)
	}
}

// window is the part of a body that is held.
type window struct {
	body    io.Reader
	buffer  []byte
	left    int   // bytes that may be read before the next row has ended
	ended   error // why the body gives no more
	failure error // why the window could not slide, unless the body was complete
}

// slide keeps unread and reads on until the buffer is full, so that a reply which
// drips is not scanned again for every drop. It returns nil once it cannot.
func (w *window) slide(unread []byte) []byte {
	kept := len(unread)
	switch {
	case w.left <= 0:
		w.failure = errTooLarge
		return nil
	case errors.Is(w.ended, io.EOF):
		return nil
	case w.ended != nil:
		w.failure = w.ended
		return nil
	case 2*kept > len(w.buffer):
		w.buffer = make([]byte, min(2*kept, kept+w.left))
	}
	filled, end := copy(w.buffer, unread), min(len(w.buffer), kept+w.left)
	for n := 0; filled < end && w.ended == nil; filled += n {
		n, w.ended = w.body.Read(w.buffer[filled:end])
	}
	w.left -= filled - kept
	return w.buffer[:filled]
}
