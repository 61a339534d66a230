package httppool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
)

// smallBody fits any socket's buffer, so writing it never waits for the server.
const smallBody = 8 << 10

// ErrStale means that a kept connection failed before any byte of a reply came, as
// when a server closes it just as it is reused. The request may have arrived, so
// only the caller can decide to send another. The host's other idle connections
// are gone by then.
var ErrStale = errors.New("a kept connection was closed")

var (
	outgoing = sync.Pool{New: func() any { return new([]byte) }}

	errBodyClosed = errors.New("the reply's body is closed")
)

// Do sends a request and reads the head of its reply. The caller must close the
// body, which is decompressed if need be. Neither Read nor Close may be called
// while the other runs: ctx is the way to interrupt them.
func (p *Pool) Do(ctx context.Context, r *Request) (*Reply, error) {
	return p.exchange(ctx, r, false)
}

// exchange has net/http read even a plain head if the caller needs its Response.
func (p *Pool) exchange(ctx context.Context, r *Request, needsParsed bool) (*Reply, error) {
	target, to := r.URL.RequestURI(), origin{r.URL.Scheme == "https", r.URL.Host}
	err := cmp.Or(ctx.Err(), r.check(target))
	if err != nil {
		return nil, &ConnectError{err}
	}
	c := p.take(to)
	reused := c != nil
	if !reused {
		if c, err = p.connect(ctx, to); err != nil {
			return nil, &ConnectError{err}
		}
	}
	e := &exchange{ctx: ctx, conn: c, disarm: context.AfterFunc(ctx, c.close)}
	if err = e.write(r, target); err == nil {
		err = unexpected(<-c.replied)
	}
	if err != nil {
		if reused && ctx.Err() == nil {
			p.distrust(to)
			err = fmt.Errorf("%w: %w", ErrStale, err)
		}
		return nil, e.end(err)
	}
	if !needsParsed && e.reply.readPlainHead(c.in) {
		e.sized = sizedBody{c.in, e.reply.ContentLength}
		e.body, e.keepAlive = &e.sized, true
	} else if err := e.readHead(); err != nil {
		return nil, e.end(err)
	}
	e.openBody()
	return &e.reply, nil
}

// exchange is one request's use of a connection, and its reply's body.
type exchange struct {
	ctx     context.Context
	conn    *conn
	disarm  func() bool // false if ctx has closed the connection
	written atomic.Bool

	reply     Reply
	body      io.Reader
	sized     sizedBody // the body after a plain head
	keepAlive bool
	ended     error // what every further Read returns
}

func (e *exchange) write(r *Request, target string) error {
	stream := e.conn.stream
	if len(r.Body) > smallBody {
		// A server may refuse a large body without reading it, so its reply is
		// awaited meanwhile. A failure to write then shows as one to read.
		head, body := r.appendHead(nil, target, e.conn.host, e.conn.pool.opts.UserAgent), r.Body
		go func() {
			_, err := stream.Write(head)
			if err == nil {
				_, err = stream.Write(body)
			}
			e.written.Store(err == nil)
		}()
		return nil
	}
	buffer := outgoing.Get().(*[]byte)
	defer outgoing.Put(buffer)
	*buffer = append(r.appendHead((*buffer)[:0], target, e.conn.host, e.conn.pool.opts.UserAgent), r.Body...)
	_, err := stream.Write(*buffer)
	e.written.Store(err == nil)
	return err
}

func (e *exchange) readHead() error {
	for {
		response, err := http.ReadResponse(e.conn.in, nil) //nolint:bodyclose // see openBody
		switch {
		case err != nil && e.conn.readable <= 0:
			return errHeadTooLarge
		case err != nil:
			return err
		case response.StatusCode >= http.StatusOK, response.StatusCode == http.StatusSwitchingProtocols:
			e.reply = Reply{Status: response.StatusCode, ContentLength: response.ContentLength, parsed: response}
			e.body, e.keepAlive = response.Body, !response.Close && response.StatusCode >= http.StatusOK
			return nil
		}
	}
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// openBody stands in for net/http's body, whose own Close would read it to its end.
func (e *exchange) openBody() {
	e.conn.endHead()
	if e.reply.Body = e; e.body == http.NoBody {
		_ = e.end(io.EOF)
	} else if strings.EqualFold(e.reply.Header("Content-Encoding"), "gzip") {
		e.reply.Body, e.reply.ContentLength = &inflated{source: e}, -1
	}
}

func (e *exchange) Read(p []byte) (int, error) {
	if e.ended != nil {
		return 0, e.ended
	}
	n, err := e.body.Read(p)
	if err != nil {
		err = e.end(err)
	}
	return n, err
}

// Close drops the connection, unless the body was read to its end.
func (e *exchange) Close() error {
	if e.ended == nil {
		_ = e.end(errBodyClosed)
	}
	return nil
}

// end releases the connection, and returns why the exchange is over.
func (e *exchange) end(err error) error {
	open, whole := e.disarm(), err == io.EOF //nolint:errorlint // a reader's end is never wrapped
	e.conn.release(open && whole && e.keepAlive && e.written.Load())
	if e.ended = err; !open && !whole {
		e.ended = context.Cause(e.ctx)
	}
	return e.ended
}
