package server

import (
	"net/http"
	"strconv"
	"time"

	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/text"
)

const requestIDHeader = "X-Request-Id"

// requestID is ours. A client's x-request-id never replaces it, since it ends up in billing records.
func (s *Server) requestID(r *http.Request) string {
	if ray := r.Header.Get("Cf-Ray"); ray != "" {
		return text.Clip(ray, maxEcho)
	}
	return s.idPrefix + strconv.FormatUint(s.requests.Add(1), 16)
}

func clientIDs(header http.Header) dispatch.ClientIDs {
	first := func(values []string) string {
		if len(values) == 0 {
			return ""
		}
		return text.Clip(values[0], maxEcho)
	}
	return dispatch.ClientIDs{RequestID: first(header[requestIDHeader]), TraceParent: first(header["Traceparent"])}
}

func newQuery(w http.ResponseWriter, r *http.Request) *dispatch.Query {
	return &dispatch.Query{ID: w.Header().Get(requestIDHeader), Client: clientIDs(r.Header), Received: time.Now()}
}
