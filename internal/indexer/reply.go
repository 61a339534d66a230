package indexer

import (
	"bytes"
	"errors"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/lib/rawjson"
)

// Reply is what an indexer sent with status 200, not yet believed. It is not
// safe for concurrent use.
type Reply struct {
	client       *Client
	request      Request
	indexed      string  // the graph-indexed header
	raw, decoded *buffer // nil once released
	size         int     // of raw, once released
	answer       Answer
}

// Answer is a reply that may go to the client.
type Answer struct {
	Body        []byte             // graph-node's response, a JSON object; valid until Release
	Attestation *graph.Attestation // nil only from an unpaid indexer
	Indexed     *graph.Block       // the indexer's latest block, by its unsigned word; nil if absent
	Errors      []string           // the first GraphQL errors in Body, clipped
	HasData     bool
	BadRequest  bool // graph-node could not read the request, and said so with status 400

	quoted []byte // Body as the envelope spelt it; nil if there was none, or once released
}

// Size returns the length of the reply's body.
func (r *Reply) Size() int {
	if r.raw == nil {
		return r.size
	}
	return len(r.raw.bytes)
}

// Release gives back the reply's memory. A second call does nothing.
func (r *Reply) Release() {
	r.size = r.Size()
	r.client.memory.put(r.raw)
	r.client.memory.put(r.decoded)
	r.raw, r.decoded, r.answer.quoted = nil, nil, nil
}

// Verify decodes the reply, judges its errors and checks its attestation. Call
// it once, before Release.
//
// known is nil or another indexer's answer. If this reply spells the same body,
// it is not decoded, scanned or hashed again, and the result shares known's
// Body. So known's reply must not be released during the call; if it was
// released before, known is ignored.
func (r *Reply) Verify(known *Answer) (*Answer, *Failure) {
	e, err := r.open(known)
	switch {
	case err != nil:
		return nil, r.malformed(err)
	case e.complaint != nil:
		return nil, fail(graph.ReasonBadResponse, complaint(r.raw.bytes))
	case e.quoted == nil && !r.request.unpaid():
		return nil, r.malformed(errors.New("missing response"))
	case e.quoted == nil:
		e.body = r.raw.bytes // straight from graph-node
	}
	answer := &r.answer
	*answer = Answer{Body: e.body, Indexed: parseIndexed(r.indexed), quoted: e.quoted}
	// An unpaid indexer's answer was judged more leniently, and never hashed.
	isKnown := e.isKnown && (r.request.unpaid() || known.Attestation != nil)
	if isKnown {
		answer.Errors, answer.HasData = known.Errors, known.HasData
	} else if failure := r.judge(answer); failure != nil {
		return nil, failure
	}
	if r.request.unpaid() {
		return answer, nil
	}
	if e.attestation == nil {
		return nil, unattested(answer)
	}
	var hash graph.Hash
	if isKnown {
		hash = known.Attestation.ResponseCID
	} else {
		hash = graph.Keccak256(answer.Body)
	}
	if answer.Attestation, err = r.checkAttestation(e.attestation, hash); err != nil {
		failure := fail(graph.ReasonBadAttestation, "bad attestation: "+err.Error())
		failure.Errors = answer.Errors
		return nil, failure
	}
	return answer, nil
}

// envelope is indexer-service's wrapping of an answer. Absent and null are nil.
type envelope struct {
	quoted, body []byte // graphQLResponse, as sent and decoded
	isKnown      bool   // they are the known answer's
	attestation  []byte
	complaint    []byte
}

// open reads the envelope in one pass.
func (r *Reply) open(known *Answer) (envelope, error) {
	var e envelope
	c := rawjson.NewStrict(r.raw.bytes)
	for key := range c.Members() {
		if rawjson.IsNull(c.Rest()) {
			continue
		}
		switch string(key) {
		case "graphQLResponse":
			if err := r.openResponse(&e, c.Rest(), known); err != nil {
				return e, err
			}
			c.Skip(len(e.quoted))
		case "attestation":
			e.attestation = c.Raw()
		case "error":
			e.complaint = c.Raw()
		}
	}
	return e, c.End()
}

func (r *Reply) openResponse(e *envelope, rest []byte, known *Answer) error {
	if e.quoted != nil {
		return errors.New("repeated graphQLResponse")
	}
	if known != nil && known.quoted != nil && bytes.HasPrefix(rest, known.quoted) {
		e.quoted, e.body, e.isKnown = rest[:len(known.quoted)], known.Body, true
		return nil
	}
	r.decoded = r.client.memory.get(len(rest))
	body, n, err := rawjson.Unquote(r.decoded.bytes, rest)
	e.quoted, e.body = rest[:n], body
	return err
}

func (r *Reply) malformed(err error) *Failure {
	f := fail(graph.ReasonBadResponse, err.Error())
	f.Message = complaint(r.raw.bytes)
	return f
}

func (r *Reply) checkAttestation(raw []byte, response graph.Hash) (*graph.Attestation, error) {
	attestation, err := parseAttestation(raw)
	if err != nil {
		return nil, err
	}
	q := &r.request
	return attestation, r.client.attestations.Verify(attestation, q.Allocation, q.Deployment, q.BodyHash, response)
}

// nodeHungUp starts indexer-service's message when graph-node is down, takes too
// long, or panics at the query.
const nodeHungUp = "Failed to process query"

// unattested explains an answer that has no attestation and no error that we
// know to prevent one. graph-node's validation errors end here.
func unattested(answer *Answer) *Failure {
	if len(answer.Errors) > 0 {
		f := fail(graph.ReasonNoAttestation, "no attestation: "+strings.Join(answer.Errors, "; "))
		if f.Message, f.Errors = answer.Errors[0], answer.Errors; answer.HasData {
			return f.blaming(BlameUnclear)
		}
		return f.blaming(BlameQuery)
	}
	f := fail(graph.ReasonNoAttestation, "no attestation")
	if !answer.HasData {
		f.Message = complaint(answer.Body)
	}
	switch {
	case answer.BadRequest:
		f.Detail += ": " + f.Message
		return f.blaming(BlameQuery)
	case strings.HasPrefix(f.Message, nodeHungUp):
		f.Blame = BlameUnclear
	}
	return f
}
