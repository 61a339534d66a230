package indexer

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"graphgateway/graph"
)

func TestRequestOnTheWire(t *testing.T) {
	seen := make(chan *http.Request, 1)
	base := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); string(body) == testQuery {
			replyWith(http.StatusOK, attested(testBody))(w, r)
		}
		seen <- r
	})
	client := newClient(t, Options{AllowPrivate: true})
	for own, payment := range map[bool][2]string{false: {"Tap-Receipt", "cmVjZWlwdA=="}, true: {"Authorization", "Bearer token"}} {
		request := newRequest(base)
		request.Own, request.Token = own, "token"
		if _, failure := ask(t, client, request, nil); failure != nil {
			t.Fatal(failure)
		}
		got := <-seen
		want := http.Header{
			payment[0]: {payment[1]}, "Content-Type": {"application/json"}, "Content-Length": {strconv.Itoa(len(testQuery))},
			"Accept-Encoding": {"gzip"}, "User-Agent": {"graph-gateway"},
		}
		if got.Method != http.MethodPost || got.RequestURI != "/subgraphs/id/"+testDeployment.String() || !maps.EqualFunc(got.Header, want, slices.Equal) {
			t.Errorf("got %s %s %v", got.Method, got.RequestURI, got.Header)
		}
	}
}

func TestQueryURLIsARelativeReference(t *testing.T) {
	for _, path := range []string{"", "/", "/a", "/a/", "/a/b?x=1#y", "/a%2Fb/", "/a b/", "/a/../b/"} {
		request := newRequest("https://indexer:7600" + path)
		want := request.URL.ResolveReference(&url.URL{Path: "subgraphs/id/" + testDeployment.String()})
		if got := request.queryURL(); got.String() != want.String() {
			t.Errorf("%q: got %s, want %s", path, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	const check = "Issues with provided receipt: Receipt error: Issue encountered while performing check: "
	for _, c := range []struct {
		status  int
		message string
		reason  graph.Reason
	}{
		{402, "There was an error while accessing escrow account: No sender found for signer 0x01", graph.ReasonPaymentRefused},
		{400, check + "Receipt sender `0x01` does not have a sufficient balance", graph.ReasonPaymentRefused},
		{400, check + "Received a receipt from a denylisted sender: 0x01", graph.ReasonPaymentRefused},
		{400, check + "Receipt allocation ID `0x01` is not eligible for this indexer", graph.ReasonAllocationRefused},
		{400, check + "Closing RAV already redeemed for collection 0x01", graph.ReasonAllocationRefused},
		{400, check + "Query receipt does not have the minimum value. Expected value: 250. Received value: 1.", graph.ReasonPriceRefused},
		{400, check + "Invalid payer: receipt claims payer 0x01", graph.ReasonPaymentRefused},
		{400, check + "a check of a later version", graph.ReasonBadStatus},
		{500, "is not eligible for this indexer", graph.ReasonBadStatus},
	} {
		base := serve(t, replyWith(c.status, `{"message":"`+c.message+`"}`))
		_, failure := ask(t, newClient(t, Options{AllowPrivate: true}), newRequest(base), nil)
		wantFailure(t, failure, c.reason, strconv.Itoa(c.status))
		if failure.Message != c.message || failure.Blame != BlameIndexer {
			t.Errorf("got %#v", failure)
		}
	}
}

func get(ctx context.Context, client *http.Client, url string) (status int, err error) {
	response, err := client.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil)))
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return response.StatusCode, err
}

func TestLoopbackIsRefusedAtDialTime(t *testing.T) {
	var requests atomic.Int32
	base := serve(t, func(http.ResponseWriter, *http.Request) { requests.Add(1) })
	client := newClient(t, Options{})
	if _, err := get(t.Context(), client.Trusted(), base); err != nil {
		t.Fatal(err)
	}
	// The trusted connection is idle now, and must not be lent to a stranger's URL.
	for _, url := range []string{base, strings.Replace(base, "127.0.0.1", "localhost", 1)} {
		_, failure := ask(t, client, newRequest(url), nil)
		wantFailure(t, failure, graph.ReasonUnreachable, "failed to connect")
		if _, err := get(t.Context(), client.Guarded(), url); err == nil || !strings.Contains(err.Error(), "allow_private_indexers") {
			t.Errorf("%s: got %v", url, err)
		}
	}
	if n := requests.Load(); n != 1 {
		t.Errorf("the server saw %d requests", n)
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	target := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") })
	base := serve(t, http.RedirectHandler(target, http.StatusTemporaryRedirect).ServeHTTP)
	client := newClient(t, Options{AllowPrivate: true})
	_, failure := ask(t, client, newRequest(base), nil)
	wantFailure(t, failure, graph.ReasonBadStatus, "307")
	for _, c := range []*http.Client{client.Guarded(), client.Trusted()} {
		if status, err := get(t.Context(), c, base); status != http.StatusTemporaryRedirect {
			t.Errorf("got %d, %v", status, err)
		}
	}
}

func endless(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		for err := error(nil); err == nil; {
			_, err = w.Write(bytes.Repeat([]byte("\xff\n"), 2048))
		}
	}
}

func gzipped(body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		compressor := gzip.NewWriter(w)
		_, _ = compressor.Write(body)
		_ = compressor.Close()
	}
}

func TestOversizedReplies(t *testing.T) {
	const limit = 300_000
	client := newClient(t, Options{AllowPrivate: true, MaxResponseBytes: limit})
	for name, handler := range map[string]http.HandlerFunc{
		"endless":       endless(http.StatusOK),
		"one byte over": replyWith(http.StatusOK, strings.Repeat(" ", limit+1)),
		"gzip bomb":     gzipped(make([]byte, 10*limit)),
	} {
		base := serve(t, handler)
		_, failure := ask(t, client, newRequest(base), nil)
		wantFailure(t, failure, graph.ReasonBadResponse, "response is larger than 300000 bytes")
		var tooLarge *http.MaxBytesError
		if _, err := get(t.Context(), client.Guarded(), base); !errors.As(err, &tooLarge) {
			t.Errorf("%s: Guarded gave %v", name, err)
		}
	}

	base := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9000000000") })
	_, failure := ask(t, client, newRequest(base), nil)
	wantFailure(t, failure, graph.ReasonBadResponse, "response is larger than 300000 bytes")

	base = serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X", strings.Repeat("x", 2*32<<10))
	})
	_, failure = ask(t, client, newRequest(base), nil)
	wantFailure(t, failure, graph.ReasonBadResponse, "failed to read response")

	_, failure = ask(t, client, newRequest(serve(t, endless(http.StatusBadGateway))), nil)
	wantFailure(t, failure, graph.ReasonBadStatus, "502")
	if m := failure.Message; len(m) > maxMessageBytes || strings.Trim(m, "\uFFFD ") != "" || m == "" {
		t.Errorf("the message is %q", m)
	}
	wantAllMemoryBack(t, client)
}

func TestRepliesOfEverySizeAndFraming(t *testing.T) {
	const limit = mediumBytes + 5000
	client := newClient(t, Options{AllowPrivate: true, MaxResponseBytes: limit})
	envelope := attested(testBody)
	for _, size := range []int{len(envelope), minBufferBytes - 1, minBufferBytes, smallBytes, smallBytes + 1, mediumBytes, limit} {
		body := strings.Repeat(" ", size-len(envelope)) + envelope
		for framing, handler := range map[string]http.HandlerFunc{
			"chunked": replyWith(http.StatusOK, body),
			"gzip":    gzipped([]byte(body)),
			"length": func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Length", strconv.Itoa(size))
				replyWith(http.StatusOK, body)(w, r)
			},
		} {
			reply, failure := client.Send(t.Context(), newRequest(serve(t, handler)))
			if failure != nil {
				t.Fatalf("%d bytes, %s: %v", size, framing, failure)
			}
			if answer, failure := reply.Verify(nil); failure != nil || string(answer.Body) != testBody || reply.Size() != size {
				t.Errorf("%d bytes, %s: got %d bytes, %v", size, framing, reply.Size(), failure)
			}
			reply.Release()
			reply.Release()
		}
	}
	wantAllMemoryBack(t, client)
}
