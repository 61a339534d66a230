package server

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/klauspost/compress/gzip"

	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/lib/text"
)

const (
	// Bodies up to smallBody are always read. Larger ones share largeBodies times
	// max_request_bytes, so a flood of them starves only its own kind.
	smallBody   = 64 << 10
	largeBodies = 128
)

// readBody fills in the query's text. held is what it added to s.bodyBytes.
func (s *Server) readBody(w http.ResponseWriter, r *http.Request, q *dispatch.Query) (held int64, refusal *dispatch.Error) {
	if r.Method != http.MethodPost {
		return 0, s.readParams(r, q)
	}
	limit := s.maxRequestBytes.Load()
	if r.ContentLength > limit {
		return 0, s.tooLarge()
	}
	q.ContentType = contentType(r.Header)
	encoding := strings.ToLower(r.Header.Get("Content-Encoding"))
	plain := encoding == "" || encoding == "identity"
	if plain && r.ContentLength >= 0 && r.ContentLength <= smallBody {
		q.Body = make([]byte, r.ContentLength)
		_, err := io.ReadFull(r.Body, q.Body)
		return 0, s.bodyError(err)
	}

	body := http.MaxBytesReader(w, r.Body, limit)
	if !plain {
		if encoding != "gzip" && encoding != "x-gzip" {
			return 0, malformed(graphql.UnsupportedMedia, "unsupported Content-Encoding "+text.Clip(encoding, maxEcho)+": use gzip")
		}
		inflated, err := gzip.NewReader(body)
		if err != nil {
			return 0, s.bodyError(err)
		}
		body = http.MaxBytesReader(w, inflated, limit)
	}
	start, err := io.ReadAll(io.LimitReader(body, smallBody))
	if q.Body = start; err != nil || len(start) < smallBody {
		return 0, s.bodyError(err)
	}
	if held = limit; plain && r.ContentLength > 0 {
		held = r.ContentLength
	}
	if s.bodyBytes.Add(held) > largeBodies*limit {
		return held, dispatch.Overloaded("the gateway is reading too many large requests")
	}
	rest, err := io.ReadAll(body)
	q.Body = append(q.Body, rest...)
	return held, s.bodyError(err)
}

// contentType takes an unlabelled body for JSON, and likewise a web page's plain
// text: that is what fetch calls a string, and it spares the page a preflight.
func contentType(header http.Header) string {
	label := header.Get("Content-Type")
	if label == "" || header.Get("Origin") != "" && strings.HasPrefix(label, "text/plain") {
		return jsonType
	}
	return label
}

func (s *Server) readParams(r *http.Request, q *dispatch.Query) *dispatch.Error {
	if int64(len(r.URL.RawQuery)) > s.maxRequestBytes.Load() {
		return s.tooLarge()
	}
	var err error
	if q.Params, err = url.ParseQuery(r.URL.RawQuery); err != nil {
		return malformed(graphql.Malformed, "invalid URL parameters: "+text.Clip(err.Error(), maxEcho))
	}
	return nil
}

func (s *Server) bodyError(err error) *dispatch.Error {
	if err == nil {
		return nil
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return s.tooLarge()
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return malformed(graphql.Malformed, "the request body did not arrive in time")
	}
	return malformed(graphql.Malformed, "failed to read the request body: "+text.Clip(err.Error(), maxEcho))
}

func (s *Server) tooLarge() *dispatch.Error {
	refusal := dispatch.BadQuery(fmt.Sprintf("the request is larger than %d bytes (max_request_bytes)", s.maxRequestBytes.Load()))
	refusal.Code = dispatch.CodeTooLarge
	return refusal
}

func malformed(kind graphql.Kind, message string) *dispatch.Error {
	return unreadable(&graphql.Error{Kind: kind, Message: message})
}
