package aggregator

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
)

func TestRepeatedCallsDoNotFillTheTopic(t *testing.T) {
	var mu sync.Mutex
	var published []graph.Wei
	options := testOptions()
	options.Publish = func(signer graph.Address, _ graph.Hash, value graph.Wei) {
		mu.Lock()
		defer mu.Unlock()
		published = append(published, value)
		if signer != options.Key.Address() {
			t.Errorf("the key names %s, not the signer", signer)
		}
	}
	server, all := must(New(options)), receipts(1, 4)
	ask := func(counts ...int) {
		for _, count := range counts {
			serveDirectly(server, "application/grpc", agentPath, frame(0, encode(batch{receipts: all[:count]})))
		}
	}
	ask(1, 1, 2, 3, 2)
	server.publisher.flush()
	server.publisher.flush()
	ask(3, 1, 4)
	if want := []graph.Wei{graph.NewWei(1), graph.NewWei(6), graph.NewWei(10)}; !slices.Equal(published, want) {
		t.Errorf("published %v, want %v", published, want)
	}
}

func TestStoppingPublishesWhatWasHeldBack(t *testing.T) {
	published, options := make(chan graph.Wei, 2), testOptions()
	options.Publish = func(_ graph.Address, _ graph.Hash, value graph.Wei) { published <- value }
	server := start(t, options)
	server.ask(t, batch{receipts: receipts(1, 1)})
	server.ask(t, batch{receipts: receipts(1, 2)})
	server.stop()
	if len(published) != 2 {
		t.Errorf("published %d records, want 2", len(published))
	}
}

func TestAdmissionBoundsWorkButNotSlowCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, release := newAdmission(waitingCharge, 1), make(chan struct{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		admit := func(body io.Reader) <-chan error {
			done := make(chan error, 1)
			go func() {
				done <- a.admit(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", body), 0, func([]byte) error {
					<-release
					return nil
				})
			}()
			synctest.Wait()
			return done
		}
		stalled, writer := io.Pipe()
		defer writer.Close()
		admit(stalled)
		working, waiting := admit(strings.NewReader("a")), admit(strings.NewReader("b"))
		if r, ok := errors.AsType[*refusal](<-admit(strings.NewReader("c"))); !ok || r.reason != busy {
			t.Errorf("with the queue full: %v", r)
		}
		if err := <-waiting; !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the waiting request: %v", err)
		}
		close(release)
		if err := <-working; err != nil {
			t.Errorf("the request behind a stalled one: %v", err)
		}
	})
}

// unread is a connection whose caller never reads.
type unread struct {
	http.ResponseWriter
	writing chan<- struct{}
	closed  <-chan struct{}
}

func (u unread) Write([]byte) (int, error) {
	select {
	case u.writing <- struct{}{}:
	default:
	}
	<-u.closed
	return 0, io.ErrClosedPipe
}

func TestCallerThatDoesNotReadHoldsNoTurnOrBytes(t *testing.T) {
	options := testOptions()
	options.MaxConcurrent = 1
	server, writing := must(New(options)), make(chan struct{}, 1)
	request := httptest.NewRequest(http.MethodPost, "/graph_tally.GraphTallyAggregator/AggregateReceipts",
		bytes.NewReader(frame(0, encode(batch{receipts: receipts(1, 1)}))))
	request.Header.Set("Content-Type", "application/grpc")
	go server.serveHTTP(unread{httptest.NewRecorder(), writing, t.Context().Done()}, request)
	<-writing
	if server.admission.free != server.admission.maxBytes+waitingCharge {
		t.Error("its bytes are still taken")
	}
	if !server.admission.turns.TryAcquire(1) {
		t.Error("the turn is still taken")
	}
}
