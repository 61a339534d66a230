package httppool_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"graphgateway/internal/lib/httppool"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const okReply = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// rig is a Pool whose every connection leads, in memory, to serve.
type rig struct {
	*httppool.Pool
	dials, open atomic.Int32
	dialed      atomic.Pointer[string]
	dialTime    time.Duration
}

func newRig(t testing.TB, serve func(net.Conn)) *rig {
	var servers sync.WaitGroup
	r := &rig{}
	r.Pool = httppool.New(httppool.Options{ConnectTimeout: time.Minute, UserAgent: "test", Dial: func(_ context.Context, _, addr string) (net.Conn, error) {
		time.Sleep(r.dialTime)
		near, far := net.Pipe()
		r.dials.Add(1)
		r.open.Add(1)
		r.dialed.Store(&addr)
		servers.Go(func() {
			defer r.open.Add(-1)
			defer far.Close()
			serve(far)
		})
		return near, nil
	}})
	t.Cleanup(func() {
		r.Close()
		servers.Wait() // so every test shows that no connection is left open
	})
	return r
}

// answering serves requests until the client hangs up or reply returns false.
func answering(reply func(net.Conn, *http.Request) bool) func(net.Conn) {
	return func(conn net.Conn) {
		for in := bufio.NewReader(conn); ; {
			request, err := http.ReadRequest(in)
			if err != nil {
				return
			}
			if _, err := io.Copy(io.Discard, request.Body); err != nil || !reply(conn, request) {
				return
			}
		}
	}
}

func always(reply string) func(net.Conn) {
	return answering(func(conn net.Conn, _ *http.Request) bool {
		_, err := io.WriteString(conn, reply)
		return err == nil
	})
}

func post(address, body string) *httppool.Request {
	parsed, err := url.Parse(address)
	if err != nil {
		panic(err)
	}
	return &httppool.Request{Method: http.MethodPost, URL: parsed, Body: []byte(body)}
}

// ask returns a reply as "status body".
func ask(ctx context.Context, pool *httppool.Pool, request *httppool.Request) (string, error) {
	response, err := pool.Do(ctx, request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	return fmt.Sprintf("%d %s", response.Status, body), err
}

func (r *rig) want(t *testing.T, want string) {
	t.Helper()
	if got, err := ask(t.Context(), r.Pool, post("http://a/", "q")); got != want || err != nil {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func (r *rig) wantConnections(t *testing.T, dials, open int32) {
	t.Helper()
	if synctest.Wait(); r.dials.Load() != dials || r.open.Load() != open {
		t.Errorf("%d connections, %d still open; want %d and %d", r.dials.Load(), r.open.Load(), dials, open)
	}
}

func gzipped(text string) string {
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	_, _ = io.WriteString(writer, text)
	_ = writer.Close()
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%s", out.Len(), &out)
}

func TestAConnectionIsKeptOnlyAfterACleanExchange(t *testing.T) {
	for name, c := range map[string]struct {
		reply, want string
		kept        bool
	}{
		"length":       {okReply, "200 ok", true},
		"chunks":       {"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\no\r\n1\r\nk\r\n0\r\nA: b\r\n\r\n", "200 ok", true},
		"gzip":         {gzipped("ok"), "200 ok", true},
		"no body":      {"HTTP/1.1 204 No Content\r\n\r\n", "204 ", true},
		"interim":      {"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\n" + okReply, "200 ok", true},
		"long headers": {"HTTP/1.1 200 OK\r\nA: " + strings.Repeat("b", 30_000) + "\r\nContent-Length: 0\r\n\r\n", "200 ", true},
		"close":        {"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok", "200 ok", false},
		"HTTP/1.0":     {"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok", "200 ok", false},
		"two replies":  {okReply + "HTTP/1.1 500 Smuggled\r\nContent-Length: 0\r\n\r\n", "200 ok", false},
		"switch":       {"HTTP/1.1 101 Switching\r\n\r\n", "101 ", false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, always(c.reply))
				for range 3 {
					r.want(t, c.want)
				}
				if c.kept {
					r.wantConnections(t, 1, 1)
				} else {
					r.wantConnections(t, 3, 0)
				}
			})
		})
	}
}

func TestAnUnreadBodyIsNotDrained(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, always("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"))
		response, err := r.Do(t.Context(), post("http://a/", "q"))
		if err != nil {
			t.Fatal(err)
		}
		_ = response.Body.Close()
		if _, err := response.Body.Read(make([]byte, 1)); err == nil {
			t.Error("a closed body was read")
		}
		r.wantConnections(t, 1, 0)
	})
}

func TestAnIdleConnectionThatStirsIsDropped(t *testing.T) {
	for _, words := range []string{"", "HTTP/1.1 408 Request Timeout\r\n\r\n"} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, answering(func(conn net.Conn, _ *http.Request) bool {
				_, _ = io.WriteString(conn, okReply)
				time.Sleep(time.Second)
				if words != "" {
					_, _ = io.WriteString(conn, words)
				}
				return words != ""
			}))
			for range 2 {
				r.want(t, "200 ok")
				time.Sleep(2 * time.Second)
			}
			r.wantConnections(t, 2, 0)
		})
	}
}

func TestIdleConnectionsAreBoundedAndCloseWithinAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, answering(func(conn net.Conn, _ *http.Request) bool {
			time.Sleep(time.Second)
			_, err := io.WriteString(conn, okReply)
			return err == nil
		}))
		burst := func(host, n int) {
			var clients sync.WaitGroup
			for range n {
				clients.Go(func() {
					if _, err := ask(t.Context(), r.Pool, post(fmt.Sprint("http://host", host), "")); err != nil {
						t.Error(err)
					}
				})
			}
			clients.Wait()
		}
		burst(0, 520)
		r.wantConnections(t, 520, 512)
		for host := 1; host < 8; host++ {
			burst(host, 512)
		}
		burst(8, 5)
		burst(8, 5) // on the same ones, for which the longest idle made room
		r.wantConnections(t, 4096+8+5, 4096)
		time.Sleep(31 * time.Second) // probes come more often than this
		r.wantConnections(t, 4096+8+5, 4096)
		time.Sleep(20 * time.Second)
		r.wantConnections(t, 4096+8+5, 0)
	})
}

func TestAConnectionThatComesLateIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, always(okReply))
		r.dialTime = 2 * time.Second
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := ask(ctx, r.Pool, post("http://a/", "q"))
		if _, unsent := errors.AsType[*httppool.ConnectError](err); !unsent {
			t.Errorf("got %v", err)
		}
		time.Sleep(2 * time.Second)
		r.want(t, "200 ok")
		r.wantConnections(t, 1, 1)
	})
}

func TestConnectionsThatDiedTogetherCostOneRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failover := time.Now().Add(2 * time.Second)
		r := newRig(t, func(conn net.Conn) {
			forgotten := time.Now().Before(failover)
			answering(func(conn net.Conn, _ *http.Request) bool {
				if time.Sleep(time.Second); forgotten && time.Now().After(failover) {
					return false
				}
				_, err := io.WriteString(conn, okReply)
				return err == nil
			})(conn)
		})
		var clients sync.WaitGroup
		for range 10 {
			clients.Go(func() { _, _ = ask(t.Context(), r.Pool, post("http://a/", "q")) })
		}
		time.Sleep(3 * time.Second)
		r.wantConnections(t, 10, 10)
		if _, err := ask(t.Context(), r.Pool, post("http://a/", "q")); !errors.Is(err, httppool.ErrStale) {
			t.Errorf("a dead connection gave %v", err)
		}
		r.want(t, "200 ok")
		r.wantConnections(t, 11, 1)
	})
}

func TestBrokenRepliesFailAndAreNotRetried(t *testing.T) {
	for reply, want := range map[string]string{
		"":                "unexpected EOF",
		"SSH-2.0\r\n\r\n": "malformed",
		"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf":                           "unexpected EOF",
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok":        "Content-Length",
		"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n":                          "unexpected EOF",
		"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\nthis is not gzip, is it\n": "gzip",
		"HTTP/1.1 200 OK\r\nA: " + strings.Repeat("b", 40_000):                       "headers are larger",
		strings.Repeat("HTTP/1.1 102 Processing\r\n\r\n", 2000):                      "headers are larger",
	} {
		synctest.Test(t, func(t *testing.T) {
			var requests atomic.Int32
			r := newRig(t, answering(func(conn net.Conn, _ *http.Request) bool {
				if requests.Add(1) == 1 {
					_, _ = io.WriteString(conn, okReply)
					return true
				}
				_, _ = io.WriteString(conn, reply)
				return false
			}))
			r.want(t, "200 ok")
			_, err := ask(t.Context(), r.Pool, post("http://a/", "q"))
			if _, unsent := errors.AsType[*httppool.ConnectError](err); err == nil || unsent || !strings.Contains(err.Error(), want) {
				t.Errorf("%.40q: got %v, want %q", reply, err, want)
			}
			if errors.Is(err, httppool.ErrStale) != (reply == "") {
				t.Errorf("%.40q: got %v; only a reply that never began is stale", reply, err)
			}
			r.wantConnections(t, 1, 0)
		})
	}
}

func TestOnlyAKeptConnectionThatFailsIsStale(t *testing.T) {
	for _, body := range []string{"q", strings.Repeat("q", 100_000)} {
		synctest.Test(t, func(t *testing.T) {
			var hangUps atomic.Int32
			r := newRig(t, answering(func(conn net.Conn, request *http.Request) bool {
				if time.Sleep(2 * time.Second); request.URL.Path == "/close" {
					hangUps.Add(1)
					return false
				}
				_, err := io.WriteString(conn, okReply)
				return err == nil
			}))
			wantStale := func(ctx context.Context, path string, want bool) {
				t.Helper()
				_, err := ask(ctx, r.Pool, post("http://a/"+path, body))
				if _, unsent := errors.AsType[*httppool.ConnectError](err); err == nil || unsent || errors.Is(err, httppool.ErrStale) != want {
					t.Errorf("%d bytes: got %v, want stale: %v", len(body), err, want)
				}
			}
			wantStale(t.Context(), "close", false) // a new connection

			r.want(t, "200 ok")
			impatient, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			wantStale(impatient, "", false)

			r.want(t, "200 ok")
			wantStale(t.Context(), "close", true)
			if r.wantConnections(t, 3, 0); hangUps.Load() != 2 {
				t.Errorf("2 requests arrived %d times", hangUps.Load())
			}
		})
	}
}

func TestAStaleConnectionTakesLaterIdleOnesWithIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, answering(func(conn net.Conn, request *http.Request) bool {
			if request.URL.Path == "/close" {
				time.Sleep(2 * time.Second)
				return false
			}
			_, err := io.WriteString(conn, okReply)
			return err == nil
		}))
		r.want(t, "200 ok")
		var stale sync.WaitGroup
		stale.Go(func() { _, _ = ask(t.Context(), r.Pool, post("http://a/close", "q")) })
		time.Sleep(time.Second)
		r.want(t, "200 ok")
		stale.Wait()
		r.wantConnections(t, 2, 0)
	})
}

func TestAHostThatMovesIsFollowedWithinMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		moved := time.Now().Add(time.Second)
		r := newRig(t, func(conn net.Conn) {
			if time.Now().Before(moved) {
				always("HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n")(conn)
			} else {
				always(okReply)(conn)
			}
		})
		var clients sync.WaitGroup
		took := make([]time.Duration, 20)
		for host := range took {
			clients.Go(func() {
				for ; time.Since(moved) < time.Hour; time.Sleep(time.Second) {
					got, err := ask(t.Context(), r.Pool, post(fmt.Sprint("http://host", host), "q"))
					if err != nil {
						t.Error(err)
					}
					if got == "200 ok" {
						break
					}
				}
				took[host] = time.Since(moved)
			})
		}
		clients.Wait()
		first, last := slices.Min(took), slices.Max(took)
		if first < 2*time.Minute || last > 3*time.Minute+time.Second || last-first < 10*time.Second {
			t.Errorf("the new addresses were reached after %v; want 2 to 3 minutes, and not all at once", took)
		}
	})
}

func TestTheContextEndsEveryStage(t *testing.T) {
	stalls := map[string]func(net.Conn){
		"not reading":   func(net.Conn) { time.Sleep(2 * time.Second) },
		"not answering": always(""),
		"in the head":   always("HTTP/1.1 200"),
		"in the body":   always("HTTP/1.1 200 OK\r\n\r\nhalf"),
	}
	for name, serve := range stalls {
		for _, body := range []string{"q", strings.Repeat("q", 100_000)} {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				began := time.Now()
				if _, err := ask(ctx, newRig(t, serve).Pool, post("http://a/", body)); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != time.Second {
					t.Errorf("%s, %d bytes: %v after %v", name, len(body), err, time.Since(began))
				}
			})
		}
	}
}

func TestALargeBodyMayBeRefusedUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(conn net.Conn) {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			_, _ = io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
			time.Sleep(time.Second)
		})
		for range 2 {
			if got, err := ask(t.Context(), r.Pool, post("http://a/", strings.Repeat("q", 100_000))); got != "413 " {
				t.Errorf("got %q, %v", got, err)
			}
		}
		r.wantConnections(t, 2, 2) // the second did not follow half a body
	})
}

func TestNothingIsSentThatCouldAddALine(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	header := post("http://a/", "")
	header.Header = []httppool.Field{{Name: "Authorization", Value: "secret\r\nA: b"}}
	host := post("http://a/", "")
	host.URL.Host = "a\r\nA: b"
	r := newRig(t, always(okReply))
	for request, ctx := range map[*httppool.Request]context.Context{
		header: t.Context(), host: t.Context(), post("http://a/?secret HTTP/1.0", ""): t.Context(),
		post("ftp://a/", ""): t.Context(), post("http:///", ""): t.Context(), post("http://a/", ""): ended,
	} {
		_, err := ask(ctx, r.Pool, request)
		if _, unsent := errors.AsType[*httppool.ConnectError](err); !unsent || strings.Contains(err.Error(), "secret") || r.dials.Load() > 0 {
			t.Errorf("%v: got %v", request.URL, err)
		}
	}
}

func TestAddresses(t *testing.T) {
	for address, want := range map[string]string{
		"http://a":                  "a:80 a /",
		"http://a:/b c?d=e#f":       "a:80 a /b%20c?d=e",
		"http://user:pass@a:7600/":  "a:7600 a:7600 /",
		"http://bücher.example:81/": "xn--bcher-kva.example:81 xn--bcher-kva.example:81 /",
		"http://[::1%25lo]/":        "[::1%lo]:80 [::1] /",
	} {
		seen := make(chan *http.Request, 1)
		r := newRig(t, answering(func(_ net.Conn, request *http.Request) bool {
			seen <- request
			return false
		}))
		_, _ = ask(t.Context(), r.Pool, post(address, ""))
		if request := <-seen; fmt.Sprint(*r.dialed.Load(), " ", request.Host, " ", request.RequestURI) != want {
			t.Errorf("%s: dialed %s for %s %s, want %s", address, *r.dialed.Load(), request.Host, request.RequestURI, want)
		}
	}
}

func TestConcurrentRequestsOverTLSGetTheirOwnReplies(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	server.StartTLS()
	defer server.Close()
	pool := httppool.New(httppool.Options{
		Dial: new(net.Dialer).DialContext, ConnectTimeout: time.Minute, TLS: server.Client().Transport.(*http.Transport).TLSClientConfig,
	})
	defer pool.Close()
	var clients sync.WaitGroup
	for client := range 8 {
		clients.Go(func() {
			for i := range 40 {
				body := strings.Repeat(fmt.Sprintf("%d.%d ", client, i), i*i*10)
				if got, err := ask(t.Context(), pool, post(server.URL, body)); got != "200 "+body {
					t.Errorf("client %d, request %d: got %.30q, %v", client, i, got, err)
				}
			}
		})
	}
	clients.Wait()
}

// FuzzReply shows that whatever a server sends, the next request gets its own reply,
// and no goroutine is left.
func FuzzReply(f *testing.F) {
	f.Add(okReply + okReply)
	f.Add(gzipped("ok"))
	f.Add("HTTP/1.1 100 A\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\no\r\n0\r\n\r\n")
	f.Fuzz(func(t *testing.T, reply string) {
		synctest.Test(t, func(t *testing.T) {
			var requests atomic.Int32
			r := newRig(t, answering(func(conn net.Conn, _ *http.Request) bool {
				next := "HTTP/1.1 201 Second\r\nContent-Length: 0\r\n\r\n"
				if requests.Add(1) == 1 {
					next = reply
				}
				_, err := io.WriteString(conn, next)
				return err == nil
			}))
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, _ = ask(ctx, r.Pool, post("http://a/", "q"))
			synctest.Wait()
			r.want(t, "201 ")
		})
	})
}
