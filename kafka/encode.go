package kafka

import (
	"crypto/rand"
	"math"
	"slices"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"graphgateway/graph"
	"graphgateway/internal/lib/protofield"
	"graphgateway/internal/lib/text"
	"graphgateway/kafka/internal/wire"
)

// These bounds keep a query with a hundred attempts within a broker's default
// limit of 1 MiB, so that no text can cost it its record.
const (
	maxText            = wire.MaxText
	maxResult          = 16 << 10
	maxAttestedPayload = 100_000
)

// appendQuery encodes a gatewaypb.ClientQuery. It runs for every query, so it
// writes the fields directly instead of building the message.
func appendQuery(out []byte, q *Query, gatewayID string, signer graph.Address) []byte {
	out = appendText(out, 1, gatewayID, maxText)
	out = protofield.AppendBytes(out, 2, signer[:])
	out = appendText(out, 3, q.QueryID, maxText)
	out = appendText(out, 4, q.APIKey, maxText)
	out = appendText(out, 5, q.Result, maxResult)
	out = protofield.AppendNumber(out, 6, clamp32(q.ResponseTime.Milliseconds()))
	out = protofield.AppendNumber(out, 7, clamp32(int64(q.RequestBytes)))
	if q.ResponseBytes != nil {
		out = protowire.AppendVarint(protowire.AppendTag(out, 8, protowire.VarintType), clamp32(int64(*q.ResponseBytes)))
	}
	out = protofield.AppendDouble(out, 9, q.TotalFeesUSD)
	var scratch [512]byte
	for i := range q.Attempts {
		out = protofield.AppendBytes(out, 10, appendAttempt(scratch[:0], &q.Attempts[i]))
	}
	out = appendText(out, 11, q.User, maxText)
	if q.Subgraph != nil {
		out = protowire.AppendString(protowire.AppendTag(out, 12, protowire.BytesType), q.Subgraph.String())
	}
	id := q.RecordID
	if id == "" {
		id = rand.Text()
	}
	out = appendText(out, 100, id, maxText)
	out = appendText(out, 101, q.Cache, maxText)
	if q.Deployment != nil {
		out = protofield.AppendBytes(out, 102, q.Deployment[:])
	}
	return out
}

func appendAttempt(out []byte, a *Attempt) []byte {
	out = protofield.AppendBytes(out, 1, a.Indexer[:])
	out = protofield.AppendBytes(out, 2, a.Deployment[:])
	out = protofield.AppendBytes(out, 3, a.Allocation[:])
	out = appendText(out, 4, a.Chain, maxText)
	out = appendText(out, 5, a.URL, maxText)
	out = protofield.AppendDouble(out, 6, a.Fee.GRT())
	out = protofield.AppendNumber(out, 7, clamp32(a.ResponseTime.Milliseconds()))
	out = protofield.AppendNumber(out, 8, clamp32(int64(a.Behind.Seconds())))
	out = appendText(out, 9, a.Result, maxText)
	out = appendText(out, 10, a.Errors, maxText)
	out = protofield.AppendNumber(out, 11, a.BlocksBehind)
	return appendText(out, 100, a.Fee.String(), maxText)
}

func clamp32(n int64) uint64 { return uint64(min(max(n, 0), math.MaxUint32)) }

// appendText repairs invalid UTF-8, for which readers refuse the whole record.
func appendText(out []byte, field protowire.Number, value string, limit int) []byte {
	if len(value) > limit || !utf8.ValidString(value) {
		value = text.Clip(value, limit)
	}
	if value == "" {
		return out
	}
	return protowire.AppendString(protowire.AppendTag(out, field, protowire.BytesType), value)
}

// appendAttestation encodes a gatewaypb.Attestation.
func appendAttestation(out []byte, a *Attestation) []byte {
	signature := a.Attestation.Signature()
	out = appendPayload(out, 1, a.Request)
	out = appendPayload(out, 2, a.Response)
	out = protofield.AppendBytes(out, 3, a.Allocation[:])
	out = protofield.AppendBytes(out, 4, a.Attestation.Deployment[:])
	out = protofield.AppendBytes(out, 5, a.Attestation.RequestCID[:])
	out = protofield.AppendBytes(out, 6, a.Attestation.ResponseCID[:])
	return protofield.AppendBytes(out, 7, slices.Concat(signature[64:], signature[:64]))
}

// appendPayload writes all of the payload or nothing: a repaired one would not match its hash.
func appendPayload(out []byte, field protowire.Number, payload []byte) []byte {
	if len(payload) > maxAttestedPayload || !utf8.Valid(payload) {
		return out
	}
	return protofield.AppendBytes(out, field, payload)
}
