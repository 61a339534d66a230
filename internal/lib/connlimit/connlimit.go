// Package connlimit bounds the connections of an HTTP server that strangers can reach.
//
// A full server accepts a new connection and closes an old one, since refusing
// or queueing would let silent callers keep everyone else out. It closes the
// quietest connection of the address that has the most. No address has a quota,
// so all callers may come through one proxy.
package connlimit

import (
	"container/list"
	"context"
	"net"
	"net/http"
	"net/netip"
	"sync"
)

// limit is the open connections of one server.
type limit struct {
	most    int
	evicted func(net.Addr)

	mu    sync.Mutex
	conns map[net.Conn]*conn
	// Each connection is in one list, the one that has been quiet for longest in front.
	ordinary, kept list.List
	held           map[netip.Prefix]int // ordinary connections, by source
}

type conn struct {
	net.Conn
	limit  *limit
	source netip.Prefix
	in     *list.List // nil once closed
	place  *list.Element
}

type contextKey struct{}

// Apply holds server to most connections, by setting its ConnContext and
// ConnState. It calls evicted, which must not block, for each one that it closes.
func Apply(server *http.Server, most int, evicted func(peer net.Addr)) {
	l := &limit{most: max(1, most), evicted: evicted, conns: map[net.Conn]*conn{}, held: map[netip.Prefix]int{}}
	server.ConnContext, server.ConnState = l.accept, l.changed
}

// Keep spares the connection of a request that has proved its worth. Only the
// latest half of the limit are spared, so that newcomers always have room.
func Keep(request context.Context) {
	c, limited := request.Value(contextKey{}).(*conn)
	if !limited {
		return
	}
	l := c.limit
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.in == nil {
		return
	}
	l.move(c, &l.kept)
	if l.kept.Len() > l.most/2 {
		l.move(l.kept.Front().Value.(*conn), &l.ordinary)
	}
}

func (l *limit) accept(ctx context.Context, accepted net.Conn) context.Context {
	c := &conn{Conn: accepted, limit: l, source: sourceOf(accepted.RemoteAddr())}
	var victim *conn
	l.mu.Lock()
	if len(l.conns) >= l.most {
		victim = l.victim()
		l.move(victim, nil)
	}
	l.conns[accepted] = c
	l.move(c, &l.ordinary)
	l.mu.Unlock()
	if victim != nil {
		victim.cut()
		l.evicted(victim.RemoteAddr())
	}
	return context.WithValue(ctx, contextKey{}, c)
}

// changed counts the start and end of a request as a sign of life, and not
// bytes or pings, which cost a caller nothing.
func (l *limit) changed(changed net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch c := l.conns[changed]; {
	case c == nil:
	case state == http.StateClosed, state == http.StateHijacked:
		l.move(c, nil)
	case c.in == &l.ordinary:
		l.ordinary.MoveToBack(c.place)
	}
}

func (l *limit) victim() (victim *conn) {
	most := 0
	for e := l.ordinary.Front(); e != nil; e = e.Next() {
		c := e.Value.(*conn)
		if held := l.held[c.source]; held > most {
			victim, most = c, held
		}
	}
	return victim
}

// move puts c at the back of a list, or forgets it if that is nil.
func (l *limit) move(c *conn, to *list.List) {
	if c.in != nil {
		c.in.Remove(c.place)
	}
	if c.in == &l.ordinary {
		if l.held[c.source]--; l.held[c.source] == 0 {
			delete(l.held, c.source)
		}
	}
	if c.in = to; to == nil {
		delete(l.conns, c.Conn)
		return
	}
	c.place = to.PushBack(c)
	if to == &l.ordinary {
		l.held[c.source]++
	}
}

// cut closes beneath TLS, whose farewell would wait for a peer that does not read.
func (c *conn) cut() {
	socket := c.Conn
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		socket = secure.NetConn()
	}
	_ = socket.Close() // its server may have closed it
}

// sourceOf returns an IPv4 address, or an IPv6 /64, which one subscriber holds whole.
func sourceOf(peer net.Addr) netip.Prefix {
	tcp, _ := peer.(*net.TCPAddr)
	address := tcp.AddrPort().Addr().Unmap()
	source, _ := address.Prefix(min(address.BitLen(), 64)) // the length fits
	return source
}
