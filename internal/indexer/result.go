package indexer

import (
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"

	"graphgateway/graph"
	"graphgateway/internal/rawjson"
)

const (
	maxErrors     = 16
	maxErrorBytes = 256
	indexingError = "indexing_error"
)

// result is what matters of graph-node's response.
type result struct {
	hasData    bool
	badRequest bool     // graph-node could not read the request or parse the query
	errors     []string // the first maxErrors
	// The first error of each kind, wherever it stands.
	blockError, unattestable string
	queryFault               bool // of unattestable
}

// judge fills in the answer's errors, or fails it for one of them.
func (r *Reply) judge(answer *Answer) *Failure {
	result, err := scanResult(answer.Body)
	// With `subgraphError: allow` the client has asked for data despite this error.
	allowed := r.request.Own && result.hasData && result.unattestable == indexingError
	var f *Failure
	switch {
	case err != nil:
		f = fail(graph.ReasonBadResponse, "malformed response: "+err.Error())
		f.Message = complaint(answer.Body)
	case result.blockError != "":
		f = missingBlock(result.blockError)
	case result.unattestable != "" && !allowed:
		f = fail(graph.ReasonUnattestable, "unattestable response: "+result.unattestable)
		f.Message, f.QueryFault = result.unattestable, result.queryFault
	case r.request.Own && !result.hasData && len(result.errors) == 0:
		f = fail(graph.ReasonBadResponse, "missing response")
		f.Message, f.QueryFault = complaint(answer.Body), result.badRequest
	default:
		answer.Errors = result.errors
		return nil
	}
	f.Errors = result.errors
	return f
}

// scanResult checks that body is a JSON object and reads its top-level errors.
func scanResult(body []byte) (result, error) {
	var r result
	if !utf8.Valid(body) {
		return r, errors.New("invalid UTF-8")
	}
	err := rawjson.Members(body, func(key, value []byte) error {
		if rawjson.IsNull(value) {
			return nil
		}
		switch string(key) {
		case "data":
			r.hasData = true
		case "QueryError", "error":
			r.badRequest = true
		case "errors":
			return rawjson.Elements(value, r.addError)
		}
		return nil
	})
	return r, err
}

func (r *result) addError(object []byte) error {
	var message []byte
	err := rawjson.Members(object, func(key, value []byte) (err error) {
		if string(key) == "message" {
			message, _, err = rawjson.Unquote(nil, value)
		}
		return err
	})
	if err != nil || message == nil {
		return errors.New("an error has no message")
	}
	if len(r.errors) < maxErrors {
		r.errors = append(r.errors, clip(message, maxErrorBytes))
	}
	if r.blockError == "" && startsWith(message, blockErrorStart) {
		r.blockError = clip(message, maxErrorBytes)
	}
	if r.unattestable == "" {
		if kind := findUnattestable(message); kind != nil {
			r.unattestable, r.queryFault = clip(message, maxErrorBytes), kind.queryFault
		}
	}
	return nil
}

func missingBlock(message string) *Failure {
	f := fail(graph.ReasonMissingBlock, "missing block")
	f.Message, f.Pruned = message, strings.Contains(message, "only has data starting at block number")
	if n, err := strconv.ParseUint(digitsAfter(message, "and data for block number "), 10, 63); err == nil {
		f.Detail += ": " + strconv.FormatUint(n, 10)
	}
	if n, err := strconv.ParseUint(digitsAfter(message, "has only indexed up to block number "), 10, 63); err == nil {
		f.LatestBlock = n
		f.Detail += ", latest: " + strconv.FormatUint(n, 10)
	}
	return f
}

func digitsAfter(message, label string) string {
	_, rest, _ := strings.Cut(message, label)
	return rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))]
}
