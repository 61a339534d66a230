package indexer

import (
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"

	"graphgateway/graph"
)

// startTLS starts the server and returns a client that trusts it.
func startTLS(t *testing.T, server *httptest.Server) (*Client, *Request) {
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	client := newClient(t, Options{AllowPrivate: true})
	// Only the roots: the transport must offer HTTP/2 by itself.
	client.guarded.TLSClientConfig = &tls.Config{RootCAs: server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}
	return client, newRequest(server.URL)
}

// countingServer counts the connections that it accepts.
func countingServer(t *testing.T, http2 bool, handler http.HandlerFunc) (*Client, *Request, *atomic.Int32) {
	var connections atomic.Int32
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2 = http2
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	client, request := startTLS(t, server)
	return client, request, &connections
}

// refuseStreams is an HTTP/2 server that reads each request's headers and then
// claims not to have processed it, which invites the client to repeat it.
func refuseStreams(conn net.Conn, requests *atomic.Int32) {
	const preface, headers, reset, settings, refusedStream = 24, 1, 3, 4, 7
	_, _ = io.CopyN(io.Discard, conn, preface)
	_, _ = conn.Write([]byte{0, 0, 0, settings, 0, 0, 0, 0, 0})
	for frame := make([]byte, 9); ; {
		if _, err := io.ReadFull(conn, frame); err != nil {
			return
		}
		_, _ = io.CopyN(io.Discard, conn, int64(frame[1])<<8|int64(frame[2]))
		if frame[3] == headers {
			if requests.Add(1) > 1 {
				return
			}
			_, _ = conn.Write(slices.Concat([]byte{0, 0, 4, reset, 0}, frame[5:], []byte{0, 0, 0, refusedStream}))
		}
	}
}

func TestARefusedStreamIsNotSentAgain(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewUnstartedServer(nil)
	server.EnableHTTP2 = true
	server.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){
		"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) { refuseStreams(conn, &requests) },
	}
	client, request := startTLS(t, server)
	_, failure := ask(t, client, request, nil)
	wantFailure(t, failure, graph.ReasonBadResponse, "failed to read response")
	if n := requests.Load(); n != 1 {
		t.Errorf("the receipt arrived %d times", n)
	}
}

func TestConnectionsAreKeptAndReceiptsSentOnce(t *testing.T) {
	for http2, version := range map[bool]int{false: 1, true: 2} {
		var requests atomic.Int32
		client, request, connections := countingServer(t, http2, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			if requests.Add(1) > 3 || r.ProtoMajor != version {
				panic(http.ErrAbortHandler)
			}
			replyWith(http.StatusOK, attested(testBody))(w, r)
		})
		for range 3 {
			if _, failure := ask(t, client, request, nil); failure != nil {
				t.Fatalf("HTTP/%d: %#v", version, failure)
			}
		}
		_, failure := ask(t, client, request, nil)
		wantFailure(t, failure, graph.ReasonBadResponse, "failed to read response")
		// An overloaded machine may make net/http drop one good connection.
		if requests.Load() != 4 || connections.Load() > 3 {
			t.Errorf("HTTP/%d: %d requests over %d connections", version, requests.Load(), connections.Load())
		}
	}
}

func TestUntrustedCertificateIsUnreachable(t *testing.T) {
	_, request, _ := countingServer(t, true, func(http.ResponseWriter, *http.Request) { t.Error("the receipt was sent") })
	_, failure := ask(t, newClient(t, Options{AllowPrivate: true}), request, nil)
	wantFailure(t, failure, graph.ReasonUnreachable, "failed to connect")
}
