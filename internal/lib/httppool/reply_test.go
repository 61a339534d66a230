package httppool

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
)

var heads = map[string]bool{ // whether each is plain
	"HTTP/1.1 200 OK\r\ncontent-length: 2\r\ngraph-indexed:  {\"a\":1} \r\nA:\r\nA: b\r\n\r\nokay": true,
	"HTTP/1.1 200 OK\r\nConnection: keep-alive\r\nContent-Length: 09\r\n\r\nshort":                 true,
	"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n":          false,
	"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nokay":                        false,
	"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok":                          false,
	"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nA: b\r\n c: d\r\n\r\nok":                              false,
	"HTTP/1.1 200 OK\r\nA: b\n\nContent-Length: 2\r\n\r\nok":                                       false,
	"HTTP/1.1 200 OK\r\nContent-Length : 2\r\n\r\nok":                                              false,
	"HTTP/1.1 200 OK\r\nContent-Length: +2\r\n\r\nok":                                              false,
	"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n":                                                     false,
	"HTTP/1.1 200 OK\r\n\r\n": false,
}

// readsAsPlain fails unless a plain reply is what net/http would have read, and
// any other is left whole.
func readsAsPlain(t *testing.T, text string) bool {
	ours, theirs := bufio.NewReader(strings.NewReader(text)), bufio.NewReader(strings.NewReader(text))
	_, _ = ours.Peek(1)
	var reply Reply
	if !reply.readPlainHead(ours) {
		if rest, _ := io.ReadAll(ours); string(rest) != text {
			t.Errorf("%q: only %q is left", text, rest)
		}
		return false
	}
	want, err := http.ReadResponse(theirs, nil)
	if err != nil {
		t.Fatalf("%q: net/http says %v", text, err)
	}
	defer want.Body.Close()
	if want.StatusCode != reply.Status || want.ContentLength != reply.ContentLength || want.Close {
		t.Errorf("%q: got %+v, want %+v", text, reply, want)
	}
	for _, name := range []string{"A", "Graph-Indexed", "Content-Encoding"} {
		if got := reply.Header(name); got != want.Header.Get(name) {
			t.Errorf("%q: %s is %q, want %q", text, name, got, want.Header.Get(name))
		}
	}
	body, err := io.ReadAll(&sizedBody{ours, reply.ContentLength})
	if wantBody, wantErr := io.ReadAll(want.Body); string(body) != string(wantBody) || (err == nil) != (wantErr == nil) {
		t.Errorf("%q: the body is %q, %v; want %q, %v", text, body, err, wantBody, wantErr)
	}
	return true
}

func TestOnlyPlainHeadsBypassNetHTTP(t *testing.T) {
	for text, want := range heads {
		if readsAsPlain(t, text) != want {
			t.Errorf("%q: want plain to be %v", text, want)
		}
	}
}

func FuzzPlainHead(f *testing.F) {
	for text := range heads {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) { readsAsPlain(t, text) })
}
