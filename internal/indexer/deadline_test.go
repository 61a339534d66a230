package indexer

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
)

// dripper dials an in-memory indexer that sends start, then drip once a second.
func dripper(servers *sync.WaitGroup, start, drip string) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		servers.Go(func() {
			defer far.Close()
			request, err := http.ReadRequest(bufio.NewReader(far))
			if err != nil {
				return
			}
			_, _ = io.Copy(io.Discard, request.Body)
			for _, err = io.WriteString(far, start); err == nil; _, err = io.WriteString(far, drip) {
				time.Sleep(time.Second)
			}
		})
		return near, nil
	}
}

func TestDrippingRepliesEndWithTheDeadline(t *testing.T) {
	const timeout = 20 * time.Second
	for name, c := range map[string]struct {
		start, drip string
		reason      graph.Reason
		detail      string
		took        time.Duration
	}{
		"headers":         {"HTTP/1.1 200 OK\r\n", "X: y\r\n", graph.ReasonTimeout, "", timeout},
		"interim replies": {"", "HTTP/1.1 102 Processing\r\n\r\n", graph.ReasonTimeout, "", timeout},
		"body":            {"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n", " ", graph.ReasonTimeout, "", timeout},
		"refusal":         {"HTTP/1.1 500 No\r\n\r\n", " ", graph.ReasonBadStatus, "500", timeout},
		"protocol switch": {"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n", " ", graph.ReasonBadStatus, "101", 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var servers sync.WaitGroup
				defer servers.Wait() // they end only when we hang up
				client := newClient(t, Options{Dial: dripper(&servers, c.start, c.drip)})
				timed := func(call func(context.Context)) {
					ctx, cancel := context.WithTimeout(t.Context(), timeout)
					defer cancel()
					began := time.Now()
					if call(ctx); time.Since(began) != c.took {
						t.Errorf("took %v, want %v", time.Since(began), c.took)
					}
				}
				timed(func(ctx context.Context) {
					_, failure := client.Send(ctx, newRequest("http://indexer"))
					wantFailure(t, failure, c.reason, c.detail)
				})
				timed(func(ctx context.Context) { _, _ = get(ctx, client.Guarded(), "http://indexer") })
				wantAllMemoryBack(t, client)
			})
		})
	}
}

func TestDeadlineBeforeAnyConnectionIsUnreachable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := newClient(t, Options{Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, failure := client.Send(ctx, newRequest("http://indexer"))
		wantFailure(t, failure, graph.ReasonUnreachable, "failed to connect")
	})
}
