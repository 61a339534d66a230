package indexer

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"graphgateway/graph"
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
	if !m.large.take("honest", defaultMaxResponseBytes/2) || !m.large.take("honest", defaultMaxResponseBytes+1) {
		t.Error("a buffer cannot grow to the limit")
	}
}

func TestAHostOverItsShareFailsAlone(t *testing.T) {
	client := newClient(t, Options{AllowPrivate: true})
	medium := replyWith(http.StatusOK, strings.Repeat(" ", 100_000)+attested(testBody))
	greedy, honest := newRequest(serve(t, medium)), newRequest(serve(t, medium))
	hoard(&client.memory.medium, greedy.URL.Host)
	hoard(&client.memory.large, greedy.URL.Host)

	_, failure := ask(t, client, greedy, nil)
	wantFailure(t, failure, graph.ReasonBadResponse, "too many large responses at once")
	if _, failure = ask(t, client, honest, nil); failure != nil {
		t.Error(failure)
	}
}
