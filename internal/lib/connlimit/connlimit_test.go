package connlimit

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
)

// port is a listener in memory, whose callers choose their addresses.
type port chan net.Conn

func (p port) Accept() (net.Conn, error) {
	if c, open := <-p; open {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (p port) Close() error { close(p); return nil }
func (port) Addr() net.Addr { return &net.TCPAddr{} }

type from struct {
	net.Conn
	peer netip.Addr
}

func (f from) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(f.peer, 1)) }

func ask(c net.Conn, path string) error {
	defer synctest.Wait()
	if _, err := io.WriteString(c, "GET /"+path+" HTTP/1.1\r\nHost: a\r\n\r\n"); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func TestWhichConnectionMakesRoom(t *testing.T) {
	addresses := map[byte]string{'a': "192.0.2.1", 'b': "192.0.2.2", 'x': "2001:db8::1", 'y': "2001:db8::2"}
	// A step names a connection, by its address and a number, and what it does after connecting.
	for name, c := range map[string]struct{ steps, closed string }{
		"none within the limit":       {"a1 a2 a3 a4", ""},
		"the quietest":                {"a1 a2 a3 a4 a1:ask a5 a6", "a2 a3"},
		"one of the greediest source": {"b1 a1 a2 a3 a4 a5", "a1 a2"},
		"a /64 is one source":         {"b1 a1 x1 y1 a2", "x1"},
		"not a kept one":              {"a1:keep a2 a3 a4 a5 a6 a7 a8", "a2 a3 a4 a5"},
		"only half are kept":          {"a1:keep a2:keep a3:keep a4:keep a5 a6", "a1 a2"},
		"leaving frees a place":       {"a1 a2:keep a3 a4 a2:leave a3:leave a5 a6", ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			server, listener, evictions := new(http.Server), make(port), 0
			Apply(server, 4, func(net.Addr) { evictions++ })
			server.Handler = http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/keep" {
					Keep(r.Context())
				}
			})
			go func() { _ = server.Serve(listener) }()
			defer server.Close()
			conns := map[string]net.Conn{}
			for step := range strings.FieldsSeq(c.steps) {
				who, action, _ := strings.Cut(step, ":")
				if conns[who] == nil {
					near, far := net.Pipe()
					conns[who] = near
					listener <- from{far, netip.MustParseAddr(addresses[who[0]])}
				}
				if action == "leave" {
					_ = conns[who].Close()
					delete(conns, who)
				} else if action != "" {
					if err := ask(conns[who], action); err != nil {
						t.Fatalf("%s: %s: %v", name, step, err)
					}
				}
				synctest.Wait()
			}
			for who, conn := range conns {
				if err := ask(conn, ""); (err != nil) != strings.Contains(c.closed, who) {
					t.Errorf("%s: %s: %v; want only %q closed", name, who, err, c.closed)
				}
			}
			if want := len(strings.Fields(c.closed)); evictions != want {
				t.Errorf("%s: told of %d evictions, want %d", name, evictions, want)
			}
		})
	}
}
