package server

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
)

const (
	jsonType            = "application/json"
	graphQLResponseType = "application/graphql-response+json"
)

type errorBody struct {
	Errors [1]errorEntry `json:"errors"`
}

type errorEntry struct {
	Message    string     `json:"message"`
	Extensions extensions `json:"extensions"`
}

type extensions struct {
	Code      dispatch.Code  `json:"code"`
	Retryable bool           `json:"retryable"`
	Indexers  []indexerEntry `json:"indexers,omitempty"`
}

type indexerEntry struct {
	Indexer       graph.IndexerID `json:"indexer"`
	Name          string          `json:"indexer_name,omitempty"`
	Reason        graph.Reason    `json:"reason"`
	Detail        string          `json:"detail"`
	SecondsBehind int64           `json:"seconds_behind,omitempty"`
	Answer        *graph.Hash     `json:"answer,omitempty"`
	Block         uint64          `json:"block,omitempty"`
}

// render is the one exit for errors, and counts them.
func (s *Server) render(failure *dispatch.Error) errorBody {
	s.refusals.WithLabelValues(string(failure.Code)).Inc()
	entry := errorEntry{failure.Message, extensions{Code: failure.Code, Retryable: failure.Retryable}}
	for _, e := range failure.Indexers {
		entry.Extensions.Indexers = append(entry.Extensions.Indexers, indexerEntry{e.Indexer, e.Name, e.Reason, e.Error(), e.SecondsBehind, e.Answer, e.Block})
	}
	return errorBody{[1]errorEntry{entry}}
}

func (s *Server) writeError(w http.ResponseWriter, r *http.Request, failure *dispatch.Error) {
	status, contentType := statusOf(failure), graphQLResponseType
	if !wantsStatuses(r) {
		contentType = jsonType
		if !alwaysHasStatus(failure) {
			status = http.StatusOK
		}
	}
	switch status {
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", strconv.Itoa(max(1, int(math.Ceil(failure.RetryAfter.Seconds())))))
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusMethodNotAllowed:
		w.Header().Set("Allow", http.MethodPost)
	}
	w.Header().Set("Cache-Control", "no-store")
	writeJSON(w, status, contentType, s.render(failure))
}

var statuses = map[dispatch.Code]int{
	dispatch.CodeUnauthenticated: http.StatusUnauthorized,
	dispatch.CodeForbidden:       http.StatusForbidden,
	dispatch.CodePaymentRequired: http.StatusPaymentRequired,
	dispatch.CodeRateLimited:     http.StatusTooManyRequests,
	dispatch.CodeNotFound:        http.StatusNotFound,
	dispatch.CodeBadQuery:        http.StatusBadRequest,
	dispatch.CodeTooLarge:        http.StatusRequestEntityTooLarge,
	dispatch.CodeNoIndexers:      http.StatusBadGateway,
	dispatch.CodeBadIndexers:     http.StatusBadGateway,
	dispatch.CodeNoQuorum:        http.StatusBadGateway,
	dispatch.CodeOverloaded:      http.StatusServiceUnavailable,
	dispatch.CodeInternal:        http.StatusInternalServerError,

	// These two are steps of a protocol, which some clients follow only on a 200.
	codeUnknownHash:    http.StatusOK,
	codeUnknownVersion: http.StatusOK,
	codeWrongHash:      http.StatusBadRequest,
}

// statusOf follows the GraphQL-over-HTTP specification.
func statusOf(failure *dispatch.Error) int {
	if cause, ok := errors.AsType[*graphql.Error](failure.Cause); ok {
		switch cause.Kind {
		case graphql.UnsupportedMedia:
			return http.StatusUnsupportedMediaType
		case graphql.MutationOverGet:
			return http.StatusMethodNotAllowed
		}
	}
	return statuses[failure.Code]
}

// alwaysHasStatus lists the exceptions to the 200 that existing clients expect:
// they should slow down, or what they sent is not GraphQL over HTTP at all.
func alwaysHasStatus(failure *dispatch.Error) bool {
	if cause, ok := errors.AsType[*graphql.Error](failure.Cause); ok {
		return cause.Kind == graphql.Malformed || cause.Kind == graphql.UnsupportedMedia || cause.Kind == graphql.WrongHash
	}
	return failure.Code == dispatch.CodeTooLarge || failure.Code == dispatch.CodeRateLimited || failure.Code == dispatch.CodeOverloaded
}

// wantsStatuses reports whether the client reads only the newer media type,
// whose errors come with HTTP statuses.
func wantsStatuses(r *http.Request) bool {
	accept := r.Header["Accept"]
	return accepts(accept, graphQLResponseType) && !accepts(accept, jsonType)
}

// accepts reports whether an Accept or Accept-Encoding header lists name with a
// weight above zero.
func accepts(header []string, name string) bool {
	for _, line := range header {
		for entry := range strings.SplitSeq(line, ",") {
			listed, params, _ := strings.Cut(entry, ";")
			if strings.EqualFold(strings.TrimSpace(listed), name) {
				return !weightless(params)
			}
		}
	}
	return false
}

func weightless(params string) bool {
	for param := range strings.SplitSeq(params, ";") {
		if key, value, _ := strings.Cut(strings.TrimSpace(param), "="); strings.EqualFold(key, "q") {
			weight, err := strconv.ParseFloat(value, 64)
			return err == nil && weight == 0
		}
	}
	return false
}

func writeJSON[T any](w http.ResponseWriter, status int, contentType string, value T) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has left
}
