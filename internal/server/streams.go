package server

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/answers/live"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
)

const (
	// keepAliveEvery is well within the minute after which proxies close a silent connection.
	keepAliveEvery = 15 * time.Second
	// slowReader is a client's time to take one message.
	slowReader = 15 * time.Second
	// farewell is its time to take the news of a shutdown.
	farewell = time.Second
)

// streams is what the transports of subscriptions share.
type streams struct {
	closing  context.Context // ends at shutdown
	close    context.CancelFunc
	handlers sync.WaitGroup // of sockets, which http.Server does not wait for

	mu        sync.Mutex
	strangers int        // sockets that have shown no key yet
	sockets   live.Quota // the others
}

func newStreams() *streams {
	closing, stop := context.WithCancel(context.Background())
	return &streams{closing: closing, close: stop}
}

// EndStreams tells every subscriber to reconnect. Call it before http.Server.Shutdown,
// which would wait for them. The returned function waits until they start no more queries.
func (s *Server) EndStreams() (wait func(context.Context)) {
	s.streams.mu.Lock()
	s.streams.close()
	s.streams.mu.Unlock()
	s.opts.Live.Close()
	return func(ctx context.Context) {
		ctx, done := context.WithCancel(ctx)
		go func() {
			defer done()
			s.streams.handlers.Wait()
			s.opts.Live.Wait()
		}()
		<-ctx.Done()
	}
}

// stream serves a request that asks for a stream, and reports whether it was one.
func (s *Server) stream(w http.ResponseWriter, r *http.Request) bool {
	accept := r.Header["Accept"]
	switch {
	case r.Method == http.MethodHead:
		return false
	case len(r.Header["Upgrade"]) > 0 && strings.EqualFold(r.Header["Upgrade"][0], "websocket"):
		s.serveSocket(w, r)
	// Some clients list event streams among all that they can read, with every query.
	case accepts(accept, eventStreamType) && !accepts(accept, jsonType) && !accepts(accept, graphQLResponseType):
		s.serveEvents(w, r)
	default:
		return false
	}
	return true
}

// isSubscription reports whether q is a sound subscription, and if so sets its
// Request to the query to poll. Serving any other gives its answer or its error.
func (s *Server) isSubscription(q *dispatch.Query) bool {
	read := *q
	refusal := s.expand(&read)
	if refusal == nil {
		_, refusal = s.opts.Dispatcher.Resolve(&read)
	}
	if refusal == nil {
		return false
	}
	subscription, ok := errors.AsType[*graphql.Subscription](refusal.Cause)
	if ok {
		q.Request = subscription.Query
	}
	return ok
}

// serveOnce answers a plain query that came over a stream. It calls use unless it refuses.
func (s *Server) serveOnce(ctx context.Context, q *dispatch.Query, use func(*dispatch.Outcome)) *dispatch.Error {
	defer s.inFlight.Add(-1)
	if refusal := s.checkRoom(s.inFlight.Add(1)); refusal != nil {
		s.opts.Dispatcher.Refused(q, refusal)
		return refusal
	}
	outcome := s.serve(ctx, q)
	defer outcome.Close()
	switch {
	case outcome.Err != nil:
		return outcome.Err
	case outcome.BadRequest || !live.Embeddable(outcome.Body):
		return live.Unreadable(outcome.Body)
	}
	use(outcome)
	return nil
}

func (s *Server) callerOf(r *http.Request, key string) live.Caller {
	return live.Caller{Key: key, Origin: r.Header.Get("Origin"), Address: auth.CallerAddress(r, s.opts.TrustedProxies)}
}

// errorsOf returns the GraphQL errors that an operation ends with.
func (s *Server) errorsOf(end *live.End) json.RawMessage {
	if end.Err == nil {
		return end.Errors
	}
	list, _ := json.Marshal(s.render(end.Err).Errors) // plain data
	return list
}

// provenance is what a plain answer has in its headers.
type provenance struct {
	Deployment  string             `json:"deployment"`
	Indexer     string             `json:"indexer"`
	Indexed     json.RawMessage    `json:"indexed,omitempty"`
	Attestation *graph.Attestation `json:"attestation,omitempty"`
	PinnedBlock uint64             `json:"pinned_block,omitempty"`
	Request     []byte             `json:"request,omitempty"`
}

func provenanceOf(o *dispatch.Outcome) []byte {
	p := provenance{Deployment: o.Deployment, Indexer: o.Indexer, Attestation: o.Attestation, PinnedBlock: o.PinnedBlock}
	if o.Indexed != nil {
		p.Indexed = json.RawMessage(indexedHeader(o.Indexed))
	}
	if len(o.PinnedRequest) <= maxRequestInHeader {
		p.Request = o.PinnedRequest
	}
	text, _ := json.Marshal(p) // plain data
	return text
}
