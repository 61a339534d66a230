package indexer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/httppool"
	"graphgateway/internal/rawjson"
	"graphgateway/internal/text"
)

// Failure says why an attempt gave no answer. All its texts are clipped.
type Failure struct {
	graph.Exclusion
	Message string   // the indexer's own words, or the network's
	Errors  []string // the first GraphQL errors in the reply

	LatestBlock uint64 // from a block error; 0 if not told
	Pruned      bool   // the block is before the indexer's earliest

	Dropped bool // the connection was lost before the reply was whole

	// QueryFault marks a failure that the query itself may have caused: a syntax
	// error, a limit, too large an answer. It rests on the indexer's word, so it
	// is disproved when another indexer answers the same query.
	QueryFault bool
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
	f := fail(graph.ReasonBadResponse, fmt.Sprintf("response is larger than %d bytes", limit))
	f.QueryFault = true
	return f
}

func outOfMemory() *Failure {
	f := fail(graph.ReasonBadResponse, "too many large responses at once")
	f.QueryFault = true
	return f
}

// networkFailure keeps the cause out of Detail, which clients see: it can name
// addresses inside the operator's network.
func networkFailure(ctx context.Context, err error) *Failure {
	var f *Failure
	switch _, unsent := errors.AsType[*httppool.ConnectError](err); {
	case unsent:
		f = fail(graph.ReasonUnreachable, "failed to connect")
	case ctx.Err() != nil:
		f = fail(graph.ReasonTimeout, "")
	default:
		f = fail(graph.ReasonBadResponse, "failed to read response")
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
	case status == http.StatusRequestEntityTooLarge, len(request.Body) > indexerBodyLimit:
		f.QueryFault = true
	case request.Own:
		f.QueryFault = status == http.StatusBadRequest // graph-node could not read the request
	case status == http.StatusPaymentRequired:
		f.Reason = graph.ReasonPaymentRefused
	case status == http.StatusBadRequest:
		f.readReceiptRefusal()
	}
	return f
}

func (f *Failure) readReceiptRefusal() {
	says := func(fragment string) bool { return strings.Contains(f.Message, fragment) }
	switch {
	case says("does not have a sufficient balance"), says("denylisted sender"):
		f.Reason = graph.ReasonPaymentRefused
	case says("is not eligible for this indexer"), says("Closing RAV already redeemed"):
		f.Reason = graph.ReasonAllocationRefused
	case says("does not have the minimum value"):
		f.Reason = graph.ReasonPriceRefused
	}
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
