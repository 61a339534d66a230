// Package protofield appends single protobuf fields, for the messages that every
// query writes. The bytes are those that generated proto3 code would write.
package protofield

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

// AppendBytes appends bytes or an encoded message, even if empty.
func AppendBytes(out []byte, field protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(out, field, protowire.BytesType), value)
}

// AppendNumber appends an unsigned integer, unless it is zero.
func AppendNumber(out []byte, field protowire.Number, value uint64) []byte {
	if value == 0 {
		return out
	}
	return protowire.AppendVarint(protowire.AppendTag(out, field, protowire.VarintType), value)
}

// AppendDouble appends a double, unless it is zero.
func AppendDouble(out []byte, field protowire.Number, value float64) []byte {
	if value == 0 {
		return out
	}
	return protowire.AppendFixed64(protowire.AppendTag(out, field, protowire.Fixed64Type), math.Float64bits(value))
}
