package indexer

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/lib/httppool"
)

// hoard takes all that a host can get, largest pieces first.
func hoard(l *ledger, host string) (taken int64) {
	for n := int64(defaultMaxResponseBytes); n > smallBytes; n /= 2 {
		for l.take(host, n) {
			taken += n
		}
	}
	return taken
}

func TestHoardersLeaveRoomForOthers(t *testing.T) {
	m := newMemory(defaultMaxResponseBytes)
	var total int64
	for host := range 10 {
		total += hoard(&m.medium, strconv.Itoa(host)) + hoard(&m.large, strconv.Itoa(host))
	}
	if total > mediumTotal+largeReplies*defaultMaxResponseBytes {
		t.Errorf("%d bytes are held", total)
	}
	for i := range 32 {
		if m.borrow("honest", 100_000) == nil {
			t.Fatalf("no room for reply %d", i)
		}
	}
}

func TestOneHoarderLeavesRoomForTheLargestReply(t *testing.T) {
	m := newMemory(defaultMaxResponseBytes)
	hoard(&m.large, "hoarder")
	for held := 0; held <= defaultMaxResponseBytes; held += mediumBytes {
		if !m.large.take("honest", mediumBytes) {
			t.Fatalf("a reply cannot grow past %d bytes", held)
		}
	}
}

func TestAHostOverItsShareFailsAlone(t *testing.T) {
	client := newClient(t, Options{AllowPrivate: true})
	medium := replyWith(http.StatusOK, strings.Repeat(" ", 100_000)+attested(testBody))
	greedy, honest := newRequest(serve(t, medium)), newRequest(serve(t, medium))
	hoard(&client.memory.medium, greedy.URL.Host)
	hoard(&client.memory.large, greedy.URL.Host)

	_, failure := ask(t, client, greedy, nil)
	wantFailure(t, failure, graph.ReasonInternal, OutOfMemory)
	if _, failure = ask(t, client, honest, nil); failure != nil {
		t.Error(failure)
	}
}

func noise(size int) []byte {
	body := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(body)
	return body
}

func TestSixteenChunkedLargeRepliesFromOneHostFitAtOnce(t *testing.T) {
	const replies = 16
	body := noise(9<<20 + 1) // an 8 MiB answer in its envelope
	var written, asked sync.WaitGroup
	written.Add(replies)
	request := newRequest(serve(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(body)
		written.Done()
		written.Wait() // none ends before all are under way
	}))
	client := newClient(t, Options{AllowPrivate: true})
	got := make([]*Reply, replies)
	for i := range got {
		asked.Go(func() {
			var failure *Failure
			if got[i], failure = client.Send(t.Context(), request); failure != nil {
				t.Error(failure)
			} else if !bytes.Equal(got[i].raw.bytes, body) {
				t.Error("the reply is not what was sent")
			}
		})
	}
	asked.Wait()
	for _, reply := range got {
		if reply != nil {
			reply.Release()
		}
	}
	wantAllMemoryBack(t, client)
}

func TestAReplyIsChargedItsSizeAndComesOutWhole(t *testing.T) {
	const limit = 3*mediumBytes + 5
	client, source := newClient(t, Options{MaxResponseBytes: limit}), noise(limit+1)
	for _, size := range []int{mediumBytes - 1, mediumBytes, mediumBytes + 1, 2 * mediumBytes, limit, limit + 1} {
		for _, declared := range []int64{-1, int64(size)} {
			body := source[:size]
			b, failure := client.read(t.Context(), "host", &httppool.Reply{ContentLength: declared, Body: io.NopCloser(bytes.NewReader(body))})
			if (failure != nil) != (size > limit) || failure == nil && !bytes.Equal(b.bytes, body) {
				t.Errorf("%d bytes, declared as %d: changed, or failed with %v", size, declared, failure)
			}
			medium, large := client.memory.medium.held["host"], client.memory.large.held["host"]
			if size >= mediumBytes && size <= limit && (medium != 0 || large != int64(size)) {
				t.Errorf("%d bytes are charged as %d medium and %d large", size, medium, large)
			}
			client.memory.put(b)
			wantAllMemoryBack(t, client)
		}
	}
}

func TestAReplyThatRunsOutOfMemoryGivesItsPiecesBack(t *testing.T) {
	body := noise(4 * mediumBytes)
	for pieces := range int64(6) {
		client := newClient(t, Options{})
		m := client.memory
		m.large.free = pieces * mediumBytes
		if b, _ := client.read(t.Context(), "host", &httppool.Reply{ContentLength: -1, Body: io.NopCloser(bytes.NewReader(body))}); b != nil {
			t.Errorf("the reply fitted in a share of %d pieces", pieces)
		}
		if m.large.free != pieces*mediumBytes || len(m.medium.held)+len(m.large.held) > 0 {
			t.Errorf("memory is still held: %v, %v", m.medium.held, m.large.held)
		}
	}
}
