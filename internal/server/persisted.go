package server

import (
	"errors"

	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
)

// Clients match on these codes, or on messages that therefore have no prefix.
const (
	codeUnknownHash    dispatch.Code = "PERSISTED_QUERY_NOT_FOUND"
	codeWrongHash      dispatch.Code = "PERSISTED_QUERY_HASH_MISMATCH"
	codeUnknownVersion dispatch.Code = "PERSISTED_QUERY_NOT_SUPPORTED"
)

var persistedCodes = map[graphql.Kind]dispatch.Code{
	graphql.UnknownHash:    codeUnknownHash,
	graphql.WrongHash:      codeWrongHash,
	graphql.UnknownVersion: codeUnknownVersion,
}

// expand turns a persisted query into the POST that it stands for, and leaves
// any other as it is. All x402 payers are one owner, since wallets cost nothing.
func (s *Server) expand(q *dispatch.Query) *dispatch.Error {
	var body []byte
	var err error
	if q.Params != nil {
		body, err = s.persisted.Get(q.Grant.Key(), q.Params)
	} else {
		body, err = s.persisted.Post(q.Grant.Key(), q.ContentType, q.Body)
	}
	switch {
	case err != nil:
		return unreadable(err)
	case int64(len(body)) > s.maxRequestBytes.Load():
		return s.tooLarge()
	case body != nil:
		q.Params, q.ContentType, q.Body = nil, jsonType, body
	}
	return nil
}

// unreadable converts an error of package graphql.
func unreadable(err error) *dispatch.Error {
	refusal := dispatch.BadQuery(err.Error())
	refusal.Cause = err
	if cause, ok := errors.AsType[*graphql.Error](err); ok && persistedCodes[cause.Kind] != "" {
		refusal.Code, refusal.Message = persistedCodes[cause.Kind], cause.Message
	}
	return refusal
}
