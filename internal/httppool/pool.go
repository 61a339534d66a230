// Package httppool is an HTTP/1.1 client for the hot path. net/http parses its
// replies; it only writes requests and keeps connections, which spares
// http.Transport's two goroutine hand-offs and most of its allocations.
//
// A request is written at most once, to the address in its URL: there are no
// retries, redirects or proxies. Ending its context ends it, body and all. A
// connection is kept only after a whole exchange, and dropped as soon as its
// server closes it or sends what nobody asked for. Reply headers are bounded
// here; bounding a body is the caller's job.
package httppool

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	// idleTimeout and sweepEvery add up to less than the minute after which common
	// proxies close a connection: a request that races such a close is lost.
	idleTimeout = 45 * time.Second
	sweepEvery  = 5 * time.Second

	maxIdlePerOrigin = 512
	// Past maxIdle an origin keeps only leastIdle, so that busy ones cannot leave
	// the others cold.
	maxIdle   = 4096
	leastIdle = 2
)

// Options configure a Pool.
type Options struct {
	Dial           func(ctx context.Context, network, addr string) (net.Conn, error)
	ConnectTimeout time.Duration // for the TLS handshake, and for Dial
	TLS            *tls.Config   // nil trusts the system's roots
	UserAgent      string
}

// Pool sends requests and keeps their connections. It is safe for concurrent use.
type Pool struct {
	opts Options

	mu        sync.Mutex
	idle      map[origin][]*conn // the longest idle first
	idleCount int
	sweeper   *time.Timer // nil while nothing is idle
	closed    bool
}

// origin is a URL's scheme and host, as spelled.
type origin struct {
	secure bool
	host   string
}

// New returns a Pool with no connections yet.
func New(opts Options) *Pool { return &Pool{opts: opts, idle: map[origin][]*conn{}} }

// Close closes the idle connections, and the others as their requests end.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.sweep()
}

// take returns the connection used last, whose buffers are warmest, or nil.
func (p *Pool) take(to origin) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.idle[to]
	if len(idle) == 0 {
		return nil
	}
	c := idle[len(idle)-1]
	p.unlist(c, len(idle)-1)
	return c
}

// keep reports whether there is room for another idle connection.
func (p *Pool) keep(c *conn) bool {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.idle[c.origin]
	if p.closed || len(idle) >= maxIdlePerOrigin || p.idleCount >= maxIdle && len(idle) >= leastIdle {
		return false
	}
	p.idle[c.origin], c.idleSince = append(idle, c), now
	if p.idleCount++; p.sweeper == nil {
		p.sweeper = time.AfterFunc(sweepEvery, p.sweep)
	}
	return true
}

// evict reports whether the connection was idle.
func (p *Pool) evict(c *conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.idleSince.IsZero() {
		return false
	}
	p.unlist(c, slices.Index(p.idle[c.origin], c))
	return true
}

func (p *Pool) unlist(c *conn, position int) {
	p.idle[c.origin], c.idleSince = slices.Delete(p.idle[c.origin], position, position+1), time.Time{}
	p.idleCount--
}

func (p *Pool) sweep() {
	for _, c := range p.takeExpired() {
		c.close()
	}
}

func (p *Pool) takeExpired() (expired []*conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for to := range p.idle {
		for len(p.idle[to]) > 0 && (p.closed || time.Since(p.idle[to][0].idleSince) >= idleTimeout) {
			expired = append(expired, p.idle[to][0])
			p.unlist(p.idle[to][0], 0)
		}
		if len(p.idle[to]) == 0 {
			delete(p.idle, to)
		}
	}
	if p.idleCount > 0 {
		p.sweeper.Reset(sweepEvery)
	} else if p.sweeper != nil {
		p.sweeper.Stop()
		p.sweeper = nil
	}
	return expired
}
