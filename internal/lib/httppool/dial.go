package httppool

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"net"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/idna"
)

// ConnectError means that no byte of the request has left.
type ConnectError struct{ Err error }

func (e *ConnectError) Error() string { return e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// connect makes a new connection. If ctx ends first, it is kept for the next
// request: a distant server would otherwise never get a warm one.
func (p *Pool) connect(ctx context.Context, to origin) (*conn, error) {
	type dialed struct {
		*conn
		err error
	}
	wanted := make(chan dialed)
	go func() {
		c, err := p.dial(to)
		select {
		case wanted <- dialed{c, err}:
		case <-ctx.Done():
			if err == nil && !p.keep(c) {
				c.close()
				return
			}
		}
		if err == nil {
			go c.watch() // on a small stack again, after a handshake
		}
	}()
	select {
	case d := <-wanted:
		return d.conn, d.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (p *Pool) dial(to origin) (*conn, error) {
	host, err := asciiHost(to.host)
	if err = cmp.Or(p.open.Err(), err); err != nil {
		return nil, err
	}
	address, port := url.URL{Host: host}, "80"
	if to.secure {
		port = "443"
	}
	ctx, cancel := context.WithTimeout(p.open, p.opts.ConnectTimeout)
	defer cancel()
	socket, err := p.opts.Dial(ctx, "tcp", net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), port)))
	if err != nil {
		return nil, err
	}
	c := &conn{
		pool: p, origin: to, host: withoutZone(host), stream: socket, close: func() { _ = socket.Close() },
		readable: maxHeadBytes, replied: make(chan error, 1), reusable: make(chan bool, 1),
		retireAt: time.Now().Add(minAge + rand.N(ageJitter)),
	}
	c.in = bufio.NewReader(c)
	if to.secure {
		if c.stream, err = p.secure(socket, address.Hostname()); err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

func (p *Pool) secure(socket net.Conn, name string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(p.open, p.opts.ConnectTimeout)
	defer cancel()
	config := p.opts.TLS.Clone()
	config.ServerName = name
	secured := tls.Client(socket, config)
	return secured, secured.HandshakeContext(ctx)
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
