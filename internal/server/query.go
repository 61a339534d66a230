package server

import (
	"context"
	"net/http"
	"strings"

	"graphgateway/auth"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
)

func (s *Server) keyedQuery(w http.ResponseWriter, r *http.Request) {
	if s.stream(w, r) {
		return
	}
	s.withQuery(w, r, s.admit, func(q *dispatch.Query) {
		if text := graphql.JSONText(q.ContentType, q.Body); graphql.IsBatch(text) {
			s.serveBatch(w, r, q, text)
			return
		}
		outcome := s.serve(r.Context(), q)
		defer outcome.Close()
		s.writeOutcome(w, r, outcome)
	})
}

// serve answers one query, which may be a persisted one.
func (s *Server) serve(ctx context.Context, q *dispatch.Query) *dispatch.Outcome {
	if !s.opts.Gate.Admit(q.Grant.Key(), s.inFlight.Load()) {
		s.shed.Inc()
		return s.refuse(q, errShed)
	}
	defer s.opts.Gate.Done()
	if refusal := s.expand(q); refusal != nil {
		return s.refuse(q, refusal)
	}
	return s.opts.Serve(ctx, q)
}

var errShed = dispatch.Overloaded("the gateway has more queries than its CPU can serve")

func (s *Server) refuse(q *dispatch.Query, refusal *dispatch.Error) *dispatch.Outcome {
	s.opts.Dispatcher.Refused(q, refusal)
	return &dispatch.Outcome{Err: refusal}
}

func (s *Server) explain(w http.ResponseWriter, r *http.Request) {
	s.withQuery(w, r, s.admit, func(q *dispatch.Query) {
		var explanation *dispatch.Explanation
		pin, refusal := readPin(r.Header)
		if refusal == nil {
			refusal = s.expand(q)
		}
		if refusal == nil {
			explanation, refusal = s.opts.Dispatcher.Explain(q, pin)
		}
		if refusal != nil {
			s.writeError(w, r, refusal)
		} else {
			writeJSON(w, http.StatusOK, jsonType, explanation)
		}
	})
}

// grantor decides who a request is from, and whether it may go on.
type grantor func(*http.Request) (*auth.Grant, *dispatch.Error)

// withQuery takes a request through the limits and calls use while it holds a
// place among those in flight. The cheapest refusals come first.
func (s *Server) withQuery(w http.ResponseWriter, r *http.Request, grant grantor, use func(*dispatch.Query)) {
	q := newQuery(w, r)
	refusal := s.checkRoom(s.inFlight.Load() + 1)
	if refusal == nil {
		refusal = s.readHead(r, q, grant)
	}
	if refusal == nil {
		var held int64
		held, refusal = s.readBody(w, r, q)
		defer s.bodyBytes.Add(-held)
	}
	if refusal == nil {
		// Counted only now, so that slow bodies cannot take the places of queries.
		defer s.inFlight.Add(-1)
		refusal = s.checkRoom(s.inFlight.Add(1))
	}
	if refusal != nil {
		s.writeOutcome(w, r, s.refuse(q, refusal))
		return
	}
	use(q)
}

func (s *Server) checkRoom(inFlight int64) *dispatch.Error {
	if inFlight > s.maxInFlight.Load() {
		return dispatch.Overloaded("the gateway is serving as many queries as it may (max_in_flight)")
	}
	return nil
}

func (s *Server) readHead(r *http.Request, q *dispatch.Query, grant grantor) (refusal *dispatch.Error) {
	if q.Grant, refusal = grant(r); refusal != nil {
		return refusal
	}
	if q.Target, refusal = s.readTarget(r); refusal != nil {
		return refusal
	}
	q.Wishes, refusal = s.readWishes(r.Header)
	return refusal
}

// admit authenticates a request and counts it against its key's rate limits.
func (s *Server) admit(r *http.Request) (*auth.Grant, *dispatch.Error) {
	grant, refusal := s.authenticate(r)
	if refusal != nil {
		return nil, refusal
	}
	if err := grant.Admit(auth.CallerAddress(r, s.opts.TrustedProxies)); err != nil {
		return grant, dispatch.AuthError(err) // so that the console can say whose limit it was
	}
	return grant, nil
}

func (s *Server) authenticate(r *http.Request) (*auth.Grant, *dispatch.Error) {
	token := r.PathValue("key")
	if header, ok := r.Header["Authorization"]; ok {
		scheme, credentials, _ := strings.Cut(header[0], " ")
		if !strings.EqualFold(scheme, "Bearer") {
			return nil, dispatch.Denied(dispatch.CodeUnauthenticated, "invalid authorization header")
		}
		token = strings.TrimSpace(credentials)
	} else if token == "" {
		return nil, dispatch.Denied(dispatch.CodeUnauthenticated, "missing authorization header")
	}
	return s.authenticateKey(token, r.Header.Get("Origin"))
}

func (s *Server) authenticateKey(token, origin string) (*auth.Grant, *dispatch.Error) {
	// "API key not found" would tell a client to give up on a good key.
	if !s.opts.Keys.Ready() {
		return nil, dispatch.Overloaded("the gateway has not read its API keys yet")
	}
	grant, err := s.opts.Keys.Authenticate(token, origin)
	if err != nil {
		return nil, dispatch.AuthError(err)
	}
	return grant, nil
}

func (s *Server) status(w http.ResponseWriter, r *http.Request) {
	var q dispatch.Query
	var status *dispatch.TargetStatus
	refusal := s.readHead(r, &q, s.admit)
	if refusal == nil {
		status, refusal = s.opts.Dispatcher.Status(q.Target, q.Grant)
	}
	if refusal != nil {
		s.writeError(w, r, refusal)
		return
	}
	writeJSON(w, http.StatusOK, jsonType, status)
}

// usage is not rate-limited: a key's holder needs it most when over a limit.
func (s *Server) usage(w http.ResponseWriter, r *http.Request) {
	grant, refusal := s.authenticate(r)
	if refusal != nil {
		s.writeError(w, r, refusal)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	writeJSON(w, http.StatusOK, jsonType, grant.Usage())
}
