// Package ports gives the local network listeners that can be switched off and
// on again at the same address, on loopback or in memory. While a port is off
// it refuses connections, and those it had are cut.
package ports

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// Port is a net.Listener whose Accept waits while it is off.
type Port struct {
	address  *net.TCPAddr
	inMemory bool
	anchor   []net.Conn // see Listen
	arrivals chan net.Conn
	closed   chan struct{}
	pumps    sync.WaitGroup

	mu       sync.Mutex
	on, done bool
	socket   net.Listener
	conns    map[*conn]struct{}
}

func newPort(number int) *Port {
	return &Port{
		address:  &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: number},
		arrivals: make(chan net.Conn),
		closed:   make(chan struct{}),
		conns:    map[*conn]struct{}{},
		on:       true,
	}
}

// InMemory returns a port that only its Dial method reaches.
func InMemory(number int) *Port {
	p := newPort(number)
	p.inMemory = true
	return p
}

// Listen opens a loopback port; number 0 takes any free one. Such a port keeps
// one connection to itself, so that the system gives its number to nobody else
// while it is off.
func Listen(number int) (*Port, error) {
	p := newPort(number)
	socket, err := net.ListenTCP("tcp", p.address)
	if err != nil {
		return nil, err
	}
	p.address, _ = socket.Addr().(*net.TCPAddr)
	if number == 0 {
		if p.anchor, err = connectTo(socket); err != nil {
			_ = socket.Close()
			return nil, fmt.Errorf("reserve %s: %w", p.address, err)
		}
	}
	p.serve(socket)
	return p, nil
}

func connectTo(socket net.Listener) ([]net.Conn, error) {
	near, err := net.Dial("tcp", socket.Addr().String())
	if err != nil {
		return nil, err
	}
	far, err := socket.Accept()
	if err != nil {
		_ = near.Close()
		return nil, err
	}
	return []net.Conn{near, far}, nil
}

func (p *Port) serve(socket net.Listener) {
	p.socket = socket
	p.pumps.Go(func() {
		for {
			accepted, err := socket.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil { // out of descriptors, until some connection ends
				time.Sleep(10 * time.Millisecond)
				continue
			}
			p.admit(context.Background(), accepted)
		}
	})
}

// admit hands a connection to Accept, or closes it.
func (p *Port) admit(ctx context.Context, accepted net.Conn) bool {
	tracked := &conn{accepted, p}
	p.mu.Lock()
	on := p.on
	p.conns[tracked] = struct{}{}
	p.mu.Unlock()
	if on {
		select {
		case p.arrivals <- tracked:
			return true
		case <-p.closed:
		case <-ctx.Done():
		}
	}
	_ = tracked.Close()
	return false
}

// Dial connects to the port.
func (p *Port) Dial(ctx context.Context) (net.Conn, error) {
	if !p.inMemory {
		return new(net.Dialer).DialContext(ctx, "tcp", p.address.String())
	}
	near, far := net.Pipe()
	if !p.admit(ctx, pipe{far, p.address}) {
		if err := ctx.Err(); err != nil {
			return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: p.address, Err: err}
		}
		return nil, Refused(p.address)
	}
	return pipe{near, p.address}, nil
}

// Refused returns the error of dialling an address that nobody listens on.
func Refused(address net.Addr) error {
	return &net.OpError{Op: "dial", Net: "tcp", Addr: address, Err: os.NewSyscallError("connect", syscall.ECONNREFUSED)}
}

// Switch turns the port on or off.
func (p *Port) Switch(on bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case on == p.on || p.done:
		return nil
	case !on:
		p.cut()
		return nil
	case !p.inMemory:
		socket, err := net.ListenTCP("tcp", p.address)
		if err != nil {
			return err
		}
		p.serve(socket)
	}
	p.on = true
	return nil
}

func (p *Port) cut() {
	p.on = false
	if p.socket != nil {
		_ = p.socket.Close()
	}
	for c := range p.conns {
		_ = c.Conn.Close()
	}
	clear(p.conns)
}

// Accept implements net.Listener.
func (p *Port) Accept() (net.Conn, error) {
	select {
	case accepted := <-p.arrivals:
		return accepted, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

// Addr implements net.Listener.
func (p *Port) Addr() net.Addr { return p.address }

// Close turns the port off for good.
func (p *Port) Close() error {
	p.mu.Lock()
	if !p.done {
		p.done = true
		p.cut()
		close(p.closed)
		for _, end := range p.anchor {
			_ = end.Close()
		}
	}
	p.mu.Unlock()
	p.pumps.Wait()
	return nil
}

// conn is an accepted connection, which its port can cut.
type conn struct {
	net.Conn
	port *Port
}

func (c *conn) Close() error {
	c.port.mu.Lock()
	delete(c.port.conns, c)
	c.port.mu.Unlock()
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal before it drops an unread body.
func (c *conn) CloseWrite() error {
	if socket, ok := c.Conn.(*net.TCPConn); ok {
		return socket.CloseWrite()
	}
	return nil
}

// pipe is an in-memory connection that looks like one on loopback.
type pipe struct {
	net.Conn
	address net.Addr
}

func (p pipe) LocalAddr() net.Addr  { return p.address }
func (p pipe) RemoteAddr() net.Addr { return p.address }
