package indexer

import (
	"bytes"
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"

	"graphgateway/graph"
	"graphgateway/internal/lib/rawjson"
)

const (
	maxErrors     = 16
	maxErrorBytes = 256
	indexingError = "indexing_error"
)

// result is what matters of graph-node's response.
type result struct {
	hasData    bool
	hasMembers bool
	badRequest bool     // graph-node could not read the request or parse the query
	errors     []string // the first maxErrors
	// The first error of each kind, wherever it stands.
	blockError, unattestable string
	blame                    Blame // of unattestable
}

// judge fills in the answer's errors, or fails it for one of them.
func (r *Reply) judge(answer *Answer) *Failure {
	result, err := scanResult(answer.Body)
	answer.Errors, answer.HasData, answer.BadRequest = result.errors, result.hasData, result.badRequest
	var f *Failure
	switch {
	case err != nil:
		f = fail(graph.ReasonBadResponse, "malformed response: "+err.Error())
		f.Message = complaint(answer.Body)
	case result.blockError != "":
		f = missingBlock(result.blockError)
	case result.unattestable != "":
		f = fail(graph.ReasonUnattestable, "unattestable response: "+result.unattestable).blaming(result.blame)
		f.Message, f.Lasting = result.unattestable, f.Lasting || result.unattestable == indexingError
	case r.request.unpaid() && result.hasMembers && !result.hasData && len(result.errors) == 0:
		f = fail(graph.ReasonBadResponse, "missing response")
		if f.Message = complaint(answer.Body); result.badRequest {
			f = f.blaming(BlameQuery)
		} else if strings.HasPrefix(f.Message, nodeHungUp) {
			return f.blaming(BlameUnclear)
		}
	default:
		return nil
	}
	f.Errors = result.errors
	if r.request.unpaid() && f.Reason != graph.ReasonMissingBlock && (f.Blame == BlameQuery || f.Blame == BlameUnclear) {
		// With `subgraphError: allow` the client has asked for data despite this error.
		if result.hasData && result.unattestable == indexingError {
			return nil
		}
		f.Verbatim = new(*answer)
		f.Verbatim.Body, f.Verbatim.quoted = bytes.Clone(answer.Body), nil
	}
	return f
}

// scanResult checks that body is a JSON object and reads its top-level errors.
func scanResult(body []byte) (result, error) {
	var r result
	if !utf8.Valid(body) {
		return r, errors.New("invalid UTF-8")
	}
	err := rawjson.Members(body, func(key, value []byte) error {
		if r.hasMembers = true; rawjson.IsNull(value) {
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
			r.unattestable, r.blame = clip(message, maxErrorBytes), kind.blame
		}
	}
	return nil
}

// missingBlock reads a block error. Only a block that is too new may come later.
func missingBlock(message string) *Failure {
	f := fail(graph.ReasonMissingBlock, "missing block").blaming(BlameUnclear)
	f.Message, f.Lasting = message, true
	figure := func(label, name string) (uint64, bool) {
		n, err := strconv.ParseUint(digitsAfter(message, label), 10, 63)
		if err != nil {
			return 0, false
		}
		f.Detail += name + strconv.FormatUint(n, 10)
		return n, true
	}
	figure("and data for block number ", ": ")
	figure("only has data starting at block number ", ", earliest: ")
	if latest, tooNew := figure("has only indexed up to block number ", ", latest: "); tooNew {
		f.LatestBlock, f.Lasting = latest, false
	}
	if strings.Contains(message, "no block with that hash found") {
		f.Detail += ": no block with that hash found"
	}
	return f
}

func digitsAfter(message, label string) string {
	_, rest, _ := strings.Cut(message, label)
	return rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))]
}
