package kafkatest

import (
	"net"
	"sync"
)

// gate is a listener that, while shut, hangs up on every connection.
type gate struct {
	net.Listener

	mu   sync.Mutex
	shut bool
	open map[*gatedConn]bool
}

type gatedConn struct {
	net.Conn
	gate *gate
}

func (g *gate) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if gated := (&gatedConn{conn, g}); g.admit(gated) {
			return gated, nil
		}
		conn.Close()
	}
}

func (g *gate) admit(conn *gatedConn) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.shut {
		g.open[conn] = true
	}
	return !g.shut
}

func (g *gate) setShut(shut bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.shut = shut; shut {
		for conn := range g.open {
			conn.Conn.Close()
		}
	}
}

func (c *gatedConn) Close() error {
	c.gate.mu.Lock()
	defer c.gate.mu.Unlock()
	delete(c.gate.open, c)
	return c.Conn.Close()
}
