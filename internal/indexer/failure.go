package indexer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/httppool"
	"graphgateway/internal/lib/rawjson"
	"graphgateway/internal/lib/text"
)

// Blame says who caused a failure. It rests on the indexer's word, so an excuse is
// disproved when another indexer answers the same query.
type Blame uint8

// The kinds of Blame.
const (
	BlameIndexer Blame = iota
	BlameUnclear       // a sound indexer fails so on some queries: a time-out, a store error
	BlameQuery         // a client's mistake: bad syntax, a limit, too large an answer
	BlameChance        // it passes at once: a reorg during the query, a stale connection
	BlameGateway
)

// Failure says why an attempt gave no answer. All its texts are clipped.
type Failure struct {
	graph.Exclusion
	Message string   // the indexer's own words, or the network's
	Errors  []string // the first GraphQL errors in the reply
	Blame   Blame
	Lasting bool // the indexer would fail this request in the same way later

	LatestBlock uint64        // from a block error; 0 if not told
	Dropped     bool          // the connection was lost before the reply was whole
	RetryAfter  time.Duration // how long it asks to be left alone

	// Verbatim is what an own indexer said about the query, for a client that gets
	// nothing better. It needs no Release.
	Verbatim *Answer
}

// Spoken reports whether the indexer said what it had against the query, as opposed
// to falling silent or failing as it would for any query.
func (f *Failure) Spoken() bool {
	return len(f.Errors) > 0 || f.Blame == BlameQuery || f.Blame == BlameUnclear && f.Reason == graph.ReasonBadStatus
}

// blaming sets the blame. A client's mistake stays one.
func (f *Failure) blaming(blame Blame) *Failure {
	f.Blame, f.Lasting = blame, blame == BlameQuery
	return f
}

const (
	maxMessageBytes = 512
	maxRefusalBytes = 4 << 10
	// indexerBodyLimit is the request size above which indexer-service answers 502.
	indexerBodyLimit = 2 << 20
)

func fail(reason graph.Reason, detail string) *Failure {
	return &Failure{Exclusion: graph.Exclusion{Reason: reason, Detail: text.Clip(detail, maxMessageBytes)}}
}

func tooLarge(limit int) *Failure {
	return fail(graph.ReasonBadResponse, fmt.Sprintf("response is larger than %d bytes", limit)).blaming(BlameQuery)
}

// OutOfMemory is the detail of a reply that there was no room for.
const OutOfMemory = "too many large responses at once"

func outOfMemory() *Failure {
	return fail(graph.ReasonInternal, OutOfMemory).blaming(BlameGateway)
}

// networkFailure keeps the cause out of Detail, which clients see: it can name
// addresses inside the operator's network.
func networkFailure(ctx context.Context, err error) *Failure {
	var f *Failure
	switch _, unsent := errors.AsType[*httppool.ConnectError](err); {
	case unsent:
		f = fail(graph.ReasonUnreachable, "failed to connect")
	case ctx.Err() != nil:
		f = fail(graph.ReasonTimeout, "").blaming(BlameUnclear)
	case errors.Is(err, httppool.ErrStale):
		f = fail(graph.ReasonBadResponse, "failed to read response").blaming(BlameChance)
	default:
		f = fail(graph.ReasonBadResponse, "failed to read response").blaming(BlameUnclear) // graph-node hangs up when a query makes it panic
		f.Dropped = true
	}
	if operation := (*net.OpError)(nil); errors.As(err, &operation) {
		err = operation.Err
	}
	f.Message = text.Clip(err.Error(), maxMessageBytes)
	return f
}

// refusal explains a status other than 200.
func refusal(request *Request, response *httppool.Reply) *Failure {
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxRefusalBytes)) // the status is reason enough
	f := fail(graph.ReasonBadStatus, strconv.Itoa(response.Status))
	f.Message = complaint(body)
	switch status := response.Status; {
	case status == http.StatusRequestEntityTooLarge, len(request.Body) > indexerBodyLimit && !request.unpaid():
		return f.blaming(BlameQuery)
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		f.RetryAfter = retryAfter(response.Header("Retry-After"))
	case slices.Contains(provokedStatuses, status):
		f.Blame = BlameUnclear
	case request.unpaid():
		if result, _ := scanResult(body); status == http.StatusBadRequest && result.badRequest && json.Valid(body) {
			f.blaming(BlameQuery).Verbatim = &Answer{Body: body, BadRequest: true}
		}
	case status == http.StatusPaymentRequired:
		f.Reason = graph.ReasonPaymentRefused
	case status == http.StatusBadRequest:
		f.Reason = cmp.Or(complaintIn(f.Message).reason, f.Reason)
	}
	return f
}

// provokedStatuses are a firewall's at a query's text, and a proxy's at a slow one.
var provokedStatuses = []int{http.StatusForbidden, http.StatusRequestTimeout, http.StatusGatewayTimeout, 524}

// retryAfter reads seconds or a date, and returns 0 for junk.
func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(header); err == nil {
		return max(time.Until(date), 0)
	}
	return 0
}

// complaint returns the text of an error body: the string that indexer-service
// or graph-node wraps in an object, or else the body itself.
func complaint(body []byte) string {
	words := body
	_ = rawjson.Members(body, func(key, value []byte) error { // what is not JSON is quoted as it is
		if name := string(key); name == "message" || name == "error" || name == "QueryError" {
			if unquoted, _, err := rawjson.Unquote(nil, value); err == nil {
				words = unquoted
			}
		}
		return nil
	})
	return strings.TrimSpace(clip(words, maxMessageBytes))
}

// clip is text.Clip without a copy of all of a large text.
func clip(words []byte, limit int) string {
	const longestRune = 4
	return text.Clip(string(words[:min(len(words), limit+longestRune)]), limit)
}
