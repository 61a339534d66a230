package aggregator

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

const (
	apiVersion = "0.0"
	maxCalls   = 16 // in a JSON-RPC batch

	codeParse          = -32700
	codeInvalidRequest = -32600
	codeNoMethod       = -32601
	codeInvalidParams  = -32602
	codeGeneric        = -32000
	codeVersion        = -32001
	codeAggregation    = -32002
)

type rpcCall struct {
	Version string `json:"jsonrpc"`
	ID      json.RawMessage
	Method  string
	Params  json.RawMessage
}

type rpcReply struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  *rpcResult      `json:"result,omitempty"`
	Error   *rpcError       `json:"error,omitempty"`
}

type rpcResult struct {
	Data any `json:"data"`
}

type rpcError struct {
	Code    int       `json:"code"`
	Message string    `json:"message"`
	Data    *versions `json:"data,omitempty"`
}

type versions struct {
	Supported  []string `json:"versions_supported"`
	Deprecated []string `json:"versions_deprecated"`
}

func apiVersions() *versions { return &versions{[]string{apiVersion}, []string{}} }

type domainInfo struct {
	Name              string        `json:"name"`
	Version           string        `json:"version"`
	ChainID           string        `json:"chainId"`
	VerifyingContract graph.Address `json:"verifyingContract"`
}

func success(data any) rpcReply { return rpcReply{Version: "2.0", Result: &rpcResult{data}} }

func failure(code int, message string) rpcReply {
	return rpcReply{Version: "2.0", Error: &rpcError{Code: code, Message: text.Clip(message, maxMessageBytes)}}
}

func (s *Server) serveJSONRPC(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/" {
		http.NotFound(w, r)
		return
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "This is a TAP aggregator. POST JSON-RPC here, or use gRPC.", http.StatusMethodNotAllowed)
		return
	}
	var reply any
	status := http.StatusOK
	err := s.admission.admit(w, r, 0, func(body []byte) error {
		reply = s.answerBody(r.Context(), body)
		return nil
	})
	if err != nil {
		refusal := s.refused(err)
		reply, status = failure(codeGeneric, refusal.message), httpStatus(refusal.reason)
	}
	if reply == nil {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(reply) // the caller has gone
}

func httpStatus(reason reason) int {
	switch reason {
	case tooLarge:
		return http.StatusRequestEntityTooLarge
	case busy:
		return http.StatusServiceUnavailable
	case timedOut:
		return http.StatusRequestTimeout
	default:
		return http.StatusBadRequest
	}
}

// answerBody returns a reply, a list of them, or nil if no call wants one.
func (s *Server) answerBody(ctx context.Context, body []byte) any {
	if !json.Valid(body) {
		return failure(codeParse, "the body is not JSON")
	}
	if !isList(body) {
		if reply, wanted := s.answer(ctx, body); wanted {
			return reply
		}
		return nil
	}
	calls, err := decodeList[json.RawMessage](body, maxCalls)
	if err != nil || len(calls) == 0 {
		return failure(codeInvalidRequest, fmt.Sprintf("a batch must have 1 to %d calls", maxCalls))
	}
	var replies []rpcReply
	for _, call := range calls {
		if reply, wanted := s.answer(ctx, call); wanted {
			replies = append(replies, reply)
		}
	}
	if replies == nil {
		return nil
	}
	return replies
}

// maxIDBytes keeps replies small: the id is echoed after its bytes have been released.
const maxIDBytes = 256

func (s *Server) answer(ctx context.Context, body []byte) (reply rpcReply, wanted bool) {
	var call rpcCall
	if json.Unmarshal(body, &call) != nil || call.Version != "2.0" || call.Method == "" {
		return failure(codeInvalidRequest, "not a JSON-RPC 2.0 call"), true
	}
	if len(call.ID) > maxIDBytes {
		return failure(codeInvalidRequest, fmt.Sprintf("the id is longer than %d bytes", maxIDBytes)), true
	}
	if call.ID == nil { // a notification: nobody would get its RAV
		return reply, false
	}
	switch call.Method {
	case "api_versions":
		reply = success(apiVersions())
	case "eip712domain_info":
		reply = success(domainInfo{"GraphTallyCollector", "1", fmt.Sprintf("%#x", s.options.ChainID), s.options.Collector})
	case "aggregate_receipts":
		reply = s.answerAggregate(ctx, call.Params)
	default:
		reply = failure(codeNoMethod, "there is no method "+call.Method)
	}
	reply.ID = call.ID
	return reply, true
}

func (s *Server) answerAggregate(ctx context.Context, raw json.RawMessage) rpcReply {
	params, err := decodeParams(raw)
	if err != nil {
		return s.refuseCall(err)
	}
	if *params.APIVersion != apiVersion {
		s.metrics.versionErrors.Inc()
		reply := failure(codeVersion, fmt.Sprintf("API version %q is not supported", *params.APIVersion))
		reply.Error.Data = apiVersions()
		return reply
	}
	b, err := params.batch(s.options.MaxReceipts)
	if errors.Is(err, errListTooLong) {
		err = s.tooManyReceipts()
	}
	if err != nil {
		return s.refuseCall(err)
	}
	rav, err := s.issue(ctx, b)
	if err != nil {
		return s.refuseCall(err)
	}
	return success(encodeRAV(&rav))
}

func (s *Server) refuseCall(err error) rpcReply {
	switch r := s.refused(err); r.reason {
	case malformed:
		return failure(codeInvalidParams, r.message)
	case failedCheck, tooLarge:
		return failure(codeAggregation, r.message)
	default:
		return failure(codeGeneric, r.message)
	}
}

var errListTooLong = errors.New("the list is too long")

func isList(value []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(value), []byte("[")) }

// decodeList decodes a valid JSON value as a list, and stops once it is too long.
func decodeList[T any](value []byte, limit int) ([]T, error) {
	decoder := json.NewDecoder(bytes.NewReader(value))
	if token, _ := decoder.Token(); token != json.Delim('[') {
		return nil, errors.New("want a list")
	}
	var list []T
	for decoder.More() {
		if len(list) == limit {
			return nil, errListTooLong
		}
		var item T
		if err := decoder.Decode(&item); err != nil {
			return nil, fmt.Errorf("item %d: %w", len(list), err)
		}
		list = append(list, item)
	}
	return list, nil
}
