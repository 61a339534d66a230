package aggregator

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// port is a listener in memory. All its callers have one address, as behind a proxy.
type port struct {
	accepted chan net.Conn
	open     atomic.Int64 // connections that the server has not closed
}

func (p *port) Accept() (net.Conn, error) {
	if c, open := <-p.accepted; open {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (p *port) Close() error { close(p.accepted); return nil }
func (*port) Addr() net.Addr { return &net.TCPAddr{} }

func (p *port) dial() net.Conn {
	near, far := net.Pipe()
	p.accepted <- far
	return near
}

// stranger connects, sends its bytes and no more, and ignores what it is sent.
func (p *port) stranger(t *testing.T, sends []byte) {
	c := p.dial()
	t.Cleanup(func() { _ = c.Close() })
	p.open.Add(1)
	go func() {
		defer p.open.Add(-1)
		for buffer := make([]byte, 256); ; {
			if _, err := c.Read(buffer); err != nil {
				return
			}
		}
	}()
	_, _ = c.Write(sends) // it may be cut off
	synctest.Wait()
}

// agent is a caller with a connection of its own, and a count of its dials.
func (p *port) agent(t *testing.T) (*running, *atomic.Int64) {
	dials := new(atomic.Int64)
	transport := &http.Transport{Protocols: new(http.Protocols), DialContext: func(context.Context, string, string) (net.Conn, error) {
		dials.Add(1)
		return p.dial(), nil
	}}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return &running{url: "http://127.0.0.1", client: &http.Client{Transport: transport}}, dials
}

func serveInMemory(t *testing.T, options Options) *port {
	p, stopped := &port{accepted: make(chan net.Conn)}, make(chan error)
	ctx, stop := context.WithCancel(context.Background())
	go func() { stopped <- must(New(options)).Serve(ctx, p) }()
	t.Cleanup(func() {
		stop()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	return p
}

func (r *running) mustGetRAV(t *testing.T) {
	t.Helper()
	if o := r.ask(t, batch{receipts: receipts(1, 3)}); o.code != 0 {
		t.Errorf("no RAV: %v %s", o.code, o.message)
	}
}

func unfinishedPost(bodyBytes int) []byte {
	return fmt.Appendf(nil, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%s", bodyBytes+1, make([]byte, bodyBytes))
}

// unfinishedStreams is an HTTP/2 connection's start, with calls whose bodies never end.
func unfinishedStreams(streams, headerBytes, bodyBytes int) []byte {
	out := bytes.NewBufferString(http2.ClientPreface)
	framer := http2.NewFramer(out, nil)
	must(0, framer.WriteSettings())
	for i := range streams {
		var block bytes.Buffer
		encoder, id := hpack.NewEncoder(&block), uint32(2*i+1)
		for _, field := range [][2]string{
			{":method", "POST"}, {":scheme", "http"}, {":path", agentPath},
			{"content-type", "application/grpc"}, {"padding", strings.Repeat("a", headerBytes)},
		} {
			must(0, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true}))
		}
		must(0, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true}))
		must(0, framer.WriteData(id, false, make([]byte, bodyBytes)))
	}
	return out.Bytes()
}

func memoryInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}

func TestStrangersConnectionsKeepNoAgentOut(t *testing.T) {
	for name, sends := range map[string][]byte{
		"silent":          nil,
		"idle HTTP/1.1":   []byte("GET / HTTP/1.1\r\nHost: a\r\n\r\n"),
		"unfinished head": []byte("POST / HTTP/1.1\r\nHost:"),
		"unfinished body": unfinishedPost(1),
		"idle HTTP/2":     unfinishedStreams(0, 0, 0),
		"open stream":     unfinishedStreams(1, 0, 1),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := serveInMemory(t, testOptions())
				regular, dials := p.agent(t)
				regular.mustGetRAV(t)
				for range maxConnections + 100 {
					p.stranger(t, sends)
				}
				if open := p.open.Load(); open != maxConnections-1 {
					t.Errorf("strangers hold %d connections, want %d", open, maxConnections-1)
				}
				newcomer, _ := p.agent(t)
				newcomer.mustGetRAV(t)
				if regular.mustGetRAV(t); dials.Load() != 1 {
					t.Error("the agent lost its connection")
				}
			})
		})
	}
}

func TestMemoryOfAConnectionFullOfStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const connections = 64
		p, sends := serveInMemory(t, testOptions()), unfinishedStreams(40, 8000, 1)
		synctest.Wait()
		before := memoryInUse()
		for range connections {
			p.stranger(t, sends)
		}
		each := (memoryInUse() - before) / connections >> 10
		t.Logf("%d KiB for each of %d connections", each, p.open.Load())
		if each > 400 {
			t.Error("want at most 400 KiB")
		}
	})
}

func TestUnfinishedBodiesKeepNoAgentOut(t *testing.T) {
	const size = 16 << 10
	for name, sends := range map[string][]byte{"HTTP/1.1": unfinishedPost(size), "HTTP/2": unfinishedStreams(1, 0, size)} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				options := testOptions()
				options.MaxRequestBytes, options.MaxConcurrent = size, 4
				p := serveInMemory(t, options)
				agent, _ := p.agent(t)
				for range 3 {
					for range 30 {
						p.stranger(t, sends)
					}
					agent.mustGetRAV(t)
				}
			})
		})
	}
}

func TestDisplacedCallerIsToldToTryAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options := testOptions()
		options.MaxRequestBytes, options.MaxConcurrent = 16<<10, 1
		p := serveInMemory(t, options)
		slow := p.dial()
		defer slow.Close()
		must(slow.Write(unfinishedPost(16 << 10)))
		synctest.Wait()
		p.stranger(t, unfinishedPost(1))
		agent, _ := p.agent(t)
		agent.mustGetRAV(t)
		if reply := string(must(io.ReadAll(slow))); !strings.HasPrefix(reply, "HTTP/1.1 503") {
			t.Errorf("got %q", reply)
		}
	})
}
