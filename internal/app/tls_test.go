package app_test

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/testkit/certtest"
	"graphgateway/internal/testkit/gatewaytest"
)

// overTLS runs a test with a client that prefers HTTP/2. It uses sockets, since TLS
// holds a mutex while it waits for a pipe, and that stops fake time.
func overTLS(t *testing.T, test func(*testing.T, *gatewaytest.Gateway, *certtest.Files)) {
	files := certtest.New(t)
	g := gatewaytest.Start(t, devnet.Options{NoKafka: true}, func(s settings) { s["tls"] = files })
	g.URL = strings.Replace(g.URL, "http:", "https:", 1)
	reconnect(g, files)
	test(t, g, files)
}

func reconnect(g *gatewaytest.Gateway, files *certtest.Files) {
	g.HTTP.CloseIdleConnections()
	g.HTTP.Transport = &http.Transport{TLSClientConfig: files.Client(), ForceAttemptHTTP2: true}
	g.HTTP.Timeout = time.Minute
}

func subscribe(t *testing.T, g *gatewaytest.Gateway, query string) *http.Response {
	t.Helper()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, g.URL+gatewaytest.SubgraphPath(g.Net), strings.NewReader(gatewaytest.Body(query)))
	request.Header = http.Header{"Accept": {"text/event-stream"}, "Authorization": {"Bearer " + devnet.APIKey}}
	response, err := g.HTTP.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { response.Body.Close() })
	return response
}

// events subscribes over HTTP/2. await reads up to a line that starts with prefix.
func events(t *testing.T, g *gatewaytest.Gateway) (body io.Reader, await func(prefix string)) {
	response := subscribe(t, g, "subscription "+devnet.Query) //nolint:bodyclose // with the test
	if response.ProtoMajor != 2 {
		t.Fatalf("the protocol is %s", response.Proto)
	}
	lines := bufio.NewScanner(response.Body)
	return response.Body, func(prefix string) {
		t.Helper()
		for lines.Scan() {
			if strings.HasPrefix(lines.Text(), prefix) {
				return
			}
		}
		t.Fatalf("the stream ended before %q: %v", prefix, lines.Err())
	}
}

func TestEventsOverTLSEndCleanly(t *testing.T) {
	overTLS(t, func(t *testing.T, g *gatewaytest.Gateway, _ *certtest.Files) {
		g.Query(t, devnet.Query).Answer(t)
		body, await := events(t, g)
		await(`data: {"data"`)
		go g.Stop()
		if _, err := io.Copy(io.Discard, body); err != nil {
			t.Errorf("the stream was cut: %v", err)
		}
	})
}

func TestEventsOverHTTP2OutlastSilence(t *testing.T) {
	onPipes(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		port, protocols := ports.InMemory(7701), new(http.Protocols)
		protocols.SetUnencryptedHTTP2(true)
		server := &http.Server{Handler: g.App.Public(), Protocols: protocols, ReadTimeout: time.Minute, WriteTimeout: time.Minute}
		go func() { _ = server.Serve(port) }() // until it is closed
		defer server.Close()
		g.HTTP.Transport = &http.Transport{Protocols: protocols, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return port.Dial(ctx) }}
		g.Net.SetIdle(true)
		_, await := events(t, g)
		await(`data: {"data"`)
		for range 12 {
			await(":")
		}
		g.Net.SetIdle(false)
		await(`data: {"data"`)
	})
}

func TestAnExpiredCertificateInUseHoldsUpNoRevocation(t *testing.T) {
	files := certtest.New(t)
	files.Issue(t, "late", -time.Hour)
	g := gatewaytest.Start(t, devnet.Options{NoKafka: true}, func(s settings) { s["tls"] = files })
	reload(t, g, "api_keys", func(s settings) { s["api_keys"] = keys(otherKey) })
}

func TestASocketOverTLSOutlastsARenewal(t *testing.T) {
	overTLS(t, func(t *testing.T, g *gatewaytest.Gateway, files *certtest.Files) {
		conn, _, err := websocket.Dial(t.Context(), g.URL+gatewaytest.SubgraphPath(g.Net), &websocket.DialOptions{ //nolint:bodyclose // the library's
			HTTPClient: g.HTTP, Subprotocols: []string{"graphql-transport-ws"}, HTTPHeader: http.Header{"Authorization": {"Bearer " + devnet.APIKey}},
		})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = conn.CloseNow() }()
		exchange := func(message, want string) {
			t.Helper()
			if message != "" {
				_ = conn.Write(t.Context(), websocket.MessageText, []byte(message)) // the read shows a failure
			}
			if _, reply, err := conn.Read(t.Context()); !strings.Contains(string(reply), want) {
				t.Fatalf("want %s, got %s, %v", want, reply, err)
			}
		}
		exchange(`{"type":"connection_init"}`, "connection_ack")
		exchange(`{"type":"subscribe","id":"1","payload":`+gatewaytest.Body("subscription "+devnet.Query)+`}`, "tokens")
		files.Issue(t, "second", time.Hour)
		reload(t, g, "tls", func(settings) {})
		exchange("", "tokens")
	})
}

func TestOnlyAGoodCertificateReplacesTheOneInUse(t *testing.T) {
	overTLS(t, func(t *testing.T, g *gatewaytest.Gateway, files *certtest.Files) {
		if live := g.Private.Do(t, http.MethodGet, "/console/live", "").Body; !bytes.Contains(live, []byte(`"public_tls":true`)) {
			t.Errorf("the console is told %s", live)
		}
		wantServed := func(name string) {
			t.Helper()
			reconnect(g, files)
			response, err := g.HTTP.Get(g.URL)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, response.Body)
			if response.Body.Close(); response.TLS.PeerCertificates[0].Subject.CommonName != name {
				t.Errorf("got %s, want %s", response.TLS.PeerCertificates[0].Subject, name)
			}
		}
		rewrite := func(path string, edit func([]byte) []byte) {
			text, _ := os.ReadFile(path)
			if err := os.WriteFile(path, edit(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		for want, spoil := range map[string]func(){
			"expired":        func() { files.Issue(t, "late", -time.Hour) },
			"does not match": func() { _ = os.Rename(certtest.New(t).Key, files.Key) },
			"tls.key_file":   func() { _ = os.Remove(files.Key) },
			"cut short":      func() { rewrite(files.Cert, func(pem []byte) []byte { return slices.Concat(pem, pem[:100]) }) },
		} {
			files.Issue(t, "spoilt", time.Hour)
			spoil()
			if _, err := g.App.Reload(); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
			wantServed("first")
		}
		files.Issue(t, "second", time.Hour)
		rewrite(files.Cert, func(pem []byte) []byte {
			return append([]byte("\uFEFF"), bytes.ReplaceAll(pem, []byte("\n"), []byte("\r\n"))...)
		})
		reload(t, g, "tls", func(settings) {})
		wantServed("second")
	})
}
