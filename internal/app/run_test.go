package app

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
)

// pipes is a listener without a socket, so that deadlines run on fake time.
type pipes struct {
	accepted chan net.Conn
	closed   context.Context
	close    context.CancelFunc
}

func newPipes() *pipes {
	closed, cancel := context.WithCancel(context.Background())
	return &pipes{make(chan net.Conn), closed, cancel}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.accepted:
		return conn, nil
	case <-p.closed.Done():
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error   { p.close(); return nil }
func (p *pipes) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }

func TestSlowAndHugeRequestsAreCutOff(t *testing.T) {
	const key = "deadbeefdeadbeefdeadbeefdeadbeef"
	const head = "POST /api/" + key + "/subgraphs/name/a HTTP/1.1\r\nHost: h\r\nContent-Type: application/json\r\n"
	for name, c := range map[string]struct {
		sent, want string
		after      time.Duration
	}{
		"slow headers": {head, "", headerTimeout},
		"slow body":    {head + "Content-Length: 50\r\n\r\n{", "did not arrive in time", requestTimeout},
		"huge headers": {head + "X: " + strings.Repeat("x", 2*maxHeaderBytes), "431", 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			cfg, _, err := config.Parse(fmt.Appendf(nil, `{"api_keys": [{"key": %q}], "data_dir": %q, "own_indexers":
				[{"name": "a", "url": "http://127.0.0.1:1/", "deployments": ["QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz"]}]}`, key, t.TempDir()), ".")
			if err != nil {
				t.Fatal(err)
			}
			logs := logging.New(io.Discard, "", false)
			defer logs.Close()
			g, err := New(cfg, Environment{Logs: logs, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }})
			if err != nil {
				t.Fatal(err)
			}
			public, stopped := newPipes(), make(chan error)
			ctx, stop := context.WithCancel(t.Context())
			go func() { stopped <- g.Run(ctx, Ports{public, newPipes()}) }()

			client, server := net.Pipe()
			public.accepted <- server
			began := time.Now()
			go func() { _, _ = io.WriteString(client, c.sent) }()
			var got []byte
			if response, err := http.ReadResponse(bufio.NewReader(client), nil); err == nil {
				got, _ = io.ReadAll(response.Body)
				_ = response.Body.Close()
			}
			if took := time.Since(began); !strings.Contains(string(got), c.want) || took < c.after || took > c.after+time.Second {
				t.Errorf("%s: after %v got %q", name, took, got)
			}
			_ = client.Close()
			stop()
			if err := <-stopped; err != nil {
				t.Error(err)
			}
			time.Sleep(time.Second) // net/http lingers before it closes a connection
		})
	}
}
