package indexer

import (
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/httppool"
)

// countingServer speaks TLS, would speak HTTP/2, and counts the connections that
// it accepts. The client trusts it.
func countingServer(t *testing.T, handler http.HandlerFunc) (*Client, *Request, *atomic.Int32) {
	var connections atomic.Int32
	server := httptest.NewUnstartedServer(handler)
	server.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.StartTLS()
	t.Cleanup(server.Close)
	client := newClient(t, Options{})
	client.guarded = httppool.New(httppool.Options{
		Dial: new(net.Dialer).DialContext, ConnectTimeout: time.Minute, TLS: server.Client().Transport.(*http.Transport).TLSClientConfig,
	})
	return client, newRequest(server.URL), &connections
}

func TestProbesAndQueriesShareAConnectionAndReceiptsAreSentOnce(t *testing.T) {
	var requests atomic.Int32
	client, request, connections := countingServer(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if requests.Add(1) > 3 {
			panic(http.ErrAbortHandler)
		}
		replyWith(http.StatusOK, attested(testBody))(w, r)
	})
	if _, err := get(t.Context(), client.Guarded(), request.URL.String()); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if _, failure := ask(t, client, request, nil); failure != nil {
			t.Fatalf("%#v", failure)
		}
	}
	_, failure := ask(t, client, request, nil)
	wantFailure(t, failure, graph.ReasonBadResponse, "failed to read response")
	if requests.Load() != 4 || connections.Load() != 1 {
		t.Errorf("%d requests over %d connections", requests.Load(), connections.Load())
	}
}

func TestUntrustedCertificateIsUnreachable(t *testing.T) {
	_, request, _ := countingServer(t, func(http.ResponseWriter, *http.Request) { t.Error("the receipt was sent") })
	_, failure := ask(t, newClient(t, Options{AllowPrivate: true}), request, nil)
	wantFailure(t, failure, graph.ReasonUnreachable, "failed to connect")
}

func TestAPasswordInTheURLIsSent(t *testing.T) {
	client, request, _ := countingServer(t, func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user == "us er" && password == "p:w" {
			replyWith(http.StatusOK, attested(testBody))(w, r)
		}
	})
	request.URL.User = url.UserPassword("us er", "p:w")
	if _, failure := ask(t, client, request, nil); failure != nil {
		t.Errorf("%#v", failure)
	}
}
