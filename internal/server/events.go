package server

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"graphgateway/internal/answers/live"
	"graphgateway/internal/dispatch"
)

// This file speaks graphql-sse, in its distinct connections mode.

const (
	eventStreamType = "text/event-stream"
	completeEvent   = "event: complete\ndata:\n\n"
	keepAliveEvent  = ":\n\n"
	// lull parts the last event from a cut: graphql-sse's client reconnects only if it was waiting.
	lull = 250 * time.Millisecond
)

func (s *Server) serveEvents(w http.ResponseWriter, r *http.Request) {
	woken := make(chan struct{}, 1)
	subscription, refusal := s.openEvents(w, r, func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	})
	switch {
	case refusal != nil && alwaysHasStatus(refusal):
		s.writeError(w, r, refusal)
	case refusal != nil:
		// Clients show no body that comes with an error status.
		startEvents(w)
		_, _ = w.Write(s.lastEvents(&live.End{Err: refusal}))
	case subscription != nil:
		why := live.ReasonLeft
		defer func() { subscription.Close(why) }()
		if errors.Is(s.pushEvents(w, r, subscription, woken), os.ErrDeadlineExceeded) {
			why = live.ReasonSlow
		}
	}
}

// openEvents starts a subscription, or answers a plain query and returns nothing.
func (s *Server) openEvents(w http.ResponseWriter, r *http.Request, wake func()) (subscription *live.Subscription, refusal *dispatch.Error) {
	q := newQuery(w, r)
	if refusal = s.readHead(r, q, s.admit); refusal == nil {
		var held int64
		held, refusal = s.readBody(w, r, q)
		defer s.bodyBytes.Add(-held)
	}
	switch {
	case refusal != nil:
	case s.isSubscription(q):
		subscription, refusal = s.opts.Live.Subscribe(q, s.callerOf(r, q.Grant.Key()), wake)
	default:
		return nil, s.serveOnce(r.Context(), q, func(outcome *dispatch.Outcome) {
			w.Header()["Graph-Receipts"] = []string{receiptsHeader(outcome.Receipts)}
			startEvents(w)
			_, _ = w.Write(append(answerEvent(outcome), completeEvent...))
		})
	}
	if refusal != nil {
		s.opts.Dispatcher.Refused(q, refusal)
	}
	return subscription, refusal
}

func startEvents(w http.ResponseWriter) {
	w.Header().Set("Content-Type", eventStreamType+"; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
}

// pushEvents returns when the subscription or the connection ends, with the error of a write.
func (s *Server) pushEvents(w http.ResponseWriter, r *http.Request, subscription *live.Subscription, woken <-chan struct{}) error {
	// A writer without deadlines has none to lift either.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{})
	allow := func(d time.Duration) { _ = control.SetWriteDeadline(time.Now().Add(d)) }
	hurried := make(chan struct{})
	unwatch := context.AfterFunc(s.streams.closing, func() {
		defer close(hurried)
		allow(farewell)
	})
	defer func() {
		if !unwatch() {
			<-hurried
		}
		allow(farewell) // for the end of the body
	}()

	idle := time.NewTimer(keepAliveEvery)
	defer idle.Stop()
	var sentAt time.Time
	extend := func(d time.Duration) {
		if allow(d); s.streams.closing.Err() != nil {
			allow(farewell)
		}
	}
	send := func(events []byte) error {
		extend(slowReader)
		_, err := w.Write(events)
		if err == nil {
			err = control.Flush()
		}
		if err == nil {
			extend(keepAliveEvery + slowReader) // HTTP/2 resets a stream at its deadline even between writes
		}
		sentAt = time.Now()
		idle.Reset(keepAliveEvery)
		return err
	}
	startEvents(w)
	err := send([]byte(keepAliveEvent))
	for err == nil {
		select {
		case <-r.Context().Done():
			return nil
		case <-idle.C:
			err = send([]byte(keepAliveEvent))
		case <-woken:
			switch push, end := subscription.Next(); {
			case push != nil:
				err = send(push.Encoded(live.Event, answerEvent))
			case end == nil:
			case end.Reconnect():
				time.Sleep(time.Until(sentAt.Add(lull)))
				return nil // without complete, which would tell the client to stay away
			default:
				return send(s.lastEvents(end))
			}
		}
	}
	return err
}

// answerEvent puts the provenance in a field of its own, which clients that do not know it skip.
func answerEvent(o *dispatch.Outcome) []byte {
	data := o.Body
	if bytes.ContainsAny(data, "\r\n") { // in JSON they can only be white space
		data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r"), []byte(" ")), []byte("\n"), []byte(" "))
	}
	return slices.Concat([]byte("event: next\ndata: "), data, []byte("\ngraph: "), provenanceOf(o), []byte("\n\n"))
}

func (s *Server) lastEvents(end *live.End) []byte {
	return slices.Concat([]byte("event: next\ndata: {\"errors\":"), s.errorsOf(end), []byte("}\n\n"+completeEvent))
}

// refuseReservation answers the PUT that opens graphql-sse's single connection mode, and reports whether r was one.
func (s *Server) refuseReservation(w http.ResponseWriter, r *http.Request) bool {
	if r.Method != http.MethodPut || !strings.HasPrefix(r.URL.Path, "/api/") {
		return false
	}
	w.Header().Set("Allow", "GET, HEAD, POST")
	writeJSON(w, http.StatusMethodNotAllowed, jsonType, s.render(dispatch.BadQuery(
		"PUT is not supported, nor is graphql-sse's single connection mode: set singleConnection to false, or use a WebSocket")))
	return true
}
