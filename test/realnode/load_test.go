package realnode

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const (
	loadPace    = 125 * time.Millisecond
	loadClients = 4
)

// load is clients behind a load balancer. No query is sent twice.
type load struct {
	t    *testing.T
	path string
	stop func()

	running sync.RWMutex // held for reading by each steady query

	mu       sync.Mutex
	ports    []int // of the replicas that get queries
	sent     int
	inFlight map[int]int // by port
	outcomes []outcome
}

// outcome is what a client saw.
type outcome struct {
	id       string
	port     int
	ended    time.Time
	err      error // of the connection
	refusal  error // in the reply
	receipts []gatewaytest.Receipt
}

func (o outcome) fee() (sum graph.Wei) {
	for _, receipt := range o.receipts {
		sum = sum.Add(receipt.Value)
	}
	return sum
}

func startLoad(t *testing.T, path string, ports ...int) *load {
	l := &load{t: t, path: path, ports: ports, inFlight: map[int]int{}}
	ctx, cancel := context.WithCancel(context.Background())
	var clients sync.WaitGroup
	ticks := time.Tick(loadPace)
	for range loadClients {
		clients.Go(func() {
			for {
				select {
				case <-ticks:
				case <-ctx.Done():
					return
				}
				l.running.RLock()
				l.send(l.pick(), newestSwap)
				l.running.RUnlock()
			}
		})
	}
	l.stop = func() {
		cancel()
		clients.Wait()
	}
	t.Cleanup(l.stop)
	return l
}

// pick chooses the replicas in turn, and counts a query as in flight there.
func (l *load) pick() outcome {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.begin(l.ports[l.sent%len(l.ports)])
}

// begin is called with mu held.
func (l *load) begin(port int) outcome {
	l.sent++
	l.inFlight[port]++
	return outcome{id: fmt.Sprint("load-", l.sent), port: port}
}

// sendTo sends one query to a replica of the caller's choice.
func (l *load) sendTo(port int, query string) {
	l.mu.Lock()
	o := l.begin(port)
	l.mu.Unlock()
	l.send(o, query)
}

func (l *load) send(o outcome, query string) {
	request, _ := http.NewRequest(http.MethodPost, "http://"+loopback(o.port)+l.path, strings.NewReader(gatewaytest.Body(query))) // the URL is valid
	request.Header = http.Header{"Authorization": {"Bearer " + devnet.APIKey}, "Content-Type": {"application/json"}, "Cf-Ray": {o.id}}
	var reply Reply
	if reply, o.err = do(request); o.err == nil {
		_, o.refusal = readSwap(reply.Body)
		o.receipts = gatewaytest.Reply(reply).Receipts(l.t)
	}
	o.ended = time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inFlight[o.port]--
	l.outcomes = append(l.outcomes, o)
}

// takeOut sends a replica no more queries.
func (l *load) takeOut(port int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ports = slices.DeleteFunc(l.ports, func(other int) bool { return other == port })
}

// drain returns once a replica has no query in flight.
func (l *load) drain(port int) {
	l.t.Helper()
	Eventually(l.t, patience, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		return same("the count of queries in flight", l.inFlight[port], 0)
	})
}

func (l *load) putBack(port int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ports = append(l.ports, port)
}

// pause returns once no query is in flight.
func (l *load) pause() (resume func()) {
	l.running.Lock()
	return l.running.Unlock
}

// ended returns the outcomes so far.
func (l *load) ended() []outcome {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.outcomes)
}

func same[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s is %v, want %v", what, got, want)
	}
	return nil
}
