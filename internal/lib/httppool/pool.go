// Package httppool is an HTTP/1.1 client for the hot path. It spares
// http.Transport's two goroutine hand-offs and most of its allocations. net/http
// still parses every reply but the plainest.
//
// A request is written at most once, to the address in its URL: there are no
// retries, redirects or proxies. Ending its context ends it, body and all. A
// connection is kept only after a whole exchange, and dropped as soon as its
// server closes it or sends what nobody asked for, or after a few minutes. Reply
// headers are bounded here; bounding a body is the caller's job.
//
// Over TLS it saves 9% of the gateway's CPU per query at 200 queries a second
// (median of 72 pairs of runs, quartiles 3% and 16%), and 13% at 100 a second (12
// pairs, from 5% to 24%). That is the user and system time of the whole process,
// on one core of an AMD EPYC, against an http.Transport with HTTP/1.1, the same
// limits and an httptrace hook to tell connection failures apart. The two took
// turns of 1 to 5 seconds under bench's load for small answers: three indexers
// asked, 1 KB each, with the indexers and the load in another process.
package httppool

import (
	"cmp"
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

	// Only a new connection looks a name up, so a busy one is retired, to follow a
	// host that has moved. The jitter keeps those made together from going together.
	minAge    = 2 * time.Minute
	ageJitter = time.Minute

	maxIdlePerOrigin = 512
	maxIdle          = 4096
	maxSessions      = 1024 // of TLS, kept to be resumed
)

// Options configure a Pool.
type Options struct {
	Dial           func(ctx context.Context, network, addr string) (net.Conn, error)
	ConnectTimeout time.Duration // for Dial, and again for the TLS handshake
	TLS            *tls.Config   // nil trusts the system's roots
	UserAgent      string
}

// Pool sends requests and keeps their connections. It is safe for concurrent use.
type Pool struct {
	opts  Options
	open  context.Context // until Close
	close context.CancelFunc

	mu        sync.Mutex
	idle      map[origin][]*conn // the longest idle first
	idleCount int
	sweeper   *time.Timer // nil while nothing is idle
}

// origin is a URL's scheme and host, as spelled.
type origin struct {
	secure bool
	host   string
}

// New returns a Pool with no connections yet.
func New(opts Options) *Pool {
	opts.TLS = cmp.Or(opts.TLS.Clone(), &tls.Config{})
	opts.TLS.NextProtos, opts.TLS.ClientSessionCache = []string{"http/1.1"}, tls.NewLRUClientSessionCache(maxSessions)
	p := &Pool{opts: opts, idle: map[origin][]*conn{}}
	p.open, p.close = context.WithCancel(context.Background())
	return p
}

// Close closes the idle connections, and the others as their requests end. No new
// one is made afterwards.
func (p *Pool) Close() {
	p.close()
	p.sweep()
}

// take returns the connection used last, which is likeliest to be alive, or nil.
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

// keep lists a connection as idle, unless it is too old or its origin has enough.
func (p *Pool) keep(c *conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if p.open.Err() != nil || now.After(c.retireAt) || len(p.idle[c.origin]) >= maxIdlePerOrigin {
		return false
	}
	if p.idleCount >= maxIdle {
		p.discard(p.longestIdle())
	}
	p.idle[c.origin], c.idleSince = append(p.idle[c.origin], c), now
	if p.idleCount++; p.sweeper == nil {
		p.sweeper = time.AfterFunc(sweepEvery, p.sweep)
	}
	return true
}

func (p *Pool) longestIdle() (oldest *conn) {
	for _, idle := range p.idle {
		if len(idle) > 0 && (oldest == nil || idle[0].idleSince.Before(oldest.idleSince)) {
			oldest = idle[0]
		}
	}
	return oldest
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

// discard closes an origin's longest idle connection, without holding up the lock.
func (p *Pool) discard(c *conn) {
	p.unlist(c, 0)
	go c.release(false)
}

// distrust closes an origin's idle connections after one proved dead: a load
// balancer that fails over drops them all without a word.
func (p *Pool) distrust(to origin) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expire(to, time.Now())
}

func (p *Pool) expire(to origin, idleSince time.Time) {
	for len(p.idle[to]) > 0 && !p.idle[to][0].idleSince.After(idleSince) {
		p.discard(p.idle[to][0])
	}
	if len(p.idle[to]) == 0 {
		delete(p.idle, to)
	}
}

func (p *Pool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	limit := time.Now()
	if p.open.Err() == nil {
		limit = limit.Add(-idleTimeout)
	}
	for to := range p.idle {
		p.expire(to, limit)
	}
	if p.idleCount > 0 {
		p.sweeper.Reset(sweepEvery)
	} else if p.sweeper != nil {
		p.sweeper.Stop()
		p.sweeper = nil
	}
}
