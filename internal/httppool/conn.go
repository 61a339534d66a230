package httppool

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/idna"
)

// maxHeadBytes bounds a reply's headers, with those of any interim replies.
const maxHeadBytes = 32 << 10

var errHeadTooLarge = fmt.Errorf("the reply's headers are larger than %d bytes", maxHeadBytes)

// ConnectError means that no byte of the request has left.
type ConnectError struct{ Err error }

func (e *ConnectError) Error() string { return e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// conn is one connection. Its watcher owns the reading side until it sends on
// replied, and a request owns it from then until it sends on reusable.
type conn struct {
	pool   *Pool
	origin origin
	host   string   // for the Host header
	stream net.Conn // the socket, or TLS over it
	close  func()   // closes the socket, which unlike closing TLS never waits for the server

	in       *bufio.Reader
	readable int64 // bytes that may still be read
	replied  chan error
	reusable chan bool

	idleSince time.Time // zero while in use; the pool's mutex guards it
}

func (p *Pool) connect(ctx context.Context, to origin) (*conn, error) {
	host, err := asciiHost(to.host)
	if err != nil {
		return nil, err
	}
	address, port := url.URL{Host: host}, "80"
	if to.secure {
		port = "443"
	}
	ctx, cancel := context.WithTimeout(ctx, p.opts.ConnectTimeout)
	defer cancel()
	socket, err := p.opts.Dial(ctx, "tcp", net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), port)))
	if err != nil {
		return nil, err
	}
	c := &conn{
		pool: p, origin: to, host: withoutZone(host), stream: socket, close: func() { _ = socket.Close() },
		readable: maxHeadBytes, replied: make(chan error, 1), reusable: make(chan bool, 1),
	}
	if to.secure {
		config := cmp.Or(p.opts.TLS.Clone(), &tls.Config{})
		config.ServerName, config.NextProtos = address.Hostname(), []string{"http/1.1"}
		secured := tls.Client(socket, config)
		if err := secured.HandshakeContext(ctx); err != nil {
			c.close()
			return nil, err
		}
		c.stream = secured
	}
	c.in = bufio.NewReader(c)
	go c.watch()
	return c, nil
}

// asciiHost spells an international name as DNS does.
func asciiHost(host string) (_ string, err error) {
	if strings.ContainsFunc(host, func(r rune) bool { return r >= 0x80 }) {
		address := url.URL{Host: host}
		if host, err = idna.Lookup.ToASCII(address.Hostname()); address.Port() != "" {
			host += ":" + address.Port()
		}
	}
	if err == nil && (host == "" || !isOneWord(host)) {
		err = errors.New("the URL has no valid host")
	}
	return strings.TrimSuffix(host, ":"), err
}

// withoutZone drops the %zone of an IPv6 address, which means nothing to the server.
func withoutZone(host string) string {
	if zone, end := strings.IndexByte(host, '%'), strings.LastIndexByte(host, ']'); 0 <= zone && zone < end {
		return host[:zone] + host[end:]
	}
	return host
}

// Read is the source of c.in.
func (c *conn) Read(p []byte) (int, error) {
	if c.readable <= 0 {
		return 0, errHeadTooLarge
	}
	n, err := c.stream.Read(p[:min(int64(len(p)), c.readable)])
	c.readable -= int64(n)
	return n, err
}

func (c *conn) endHead() { c.readable = math.MaxInt64 }

// watch waits for the first byte of each reply, and so notices when the server
// closes an idle connection.
func (c *conn) watch() {
	for {
		_, err := c.in.Peek(1)
		if c.pool.evict(c) {
			c.close()
			return
		}
		if c.replied <- err; err != nil || !<-c.reusable {
			return
		}
	}
}

// release ends a request's use of the connection.
func (c *conn) release(reusable bool) {
	if reusable {
		c.readable = maxHeadBytes
		// Listed before the watcher goes on, so that a close cannot fall between the two.
		reusable = c.in.Buffered() == 0 && c.pool.keep(c)
	}
	if !reusable {
		c.close()
	}
	c.reusable <- reusable
}
