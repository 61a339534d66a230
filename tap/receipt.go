// Package tap signs and reads the payments of TAP v2 (GraphTally): a receipt
// for each indexer request, and the voucher (RAV) that receipts add up to.
//
// A signed receipt is money: whoever holds the signature can have it
// aggregated, so it goes to its indexer and nowhere else. Values fit 128 bits.
package tap

import (
	"encoding/base64"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/lib/eip712"
	"graphgateway/internal/lib/protofield"
	"graphgateway/internal/pb/tappb"
)

// Domain binds receipts and RAVs to one GraphTallyCollector contract.
type Domain struct{ separator graph.Hash }

// NewDomain returns the domain of a collector.
func NewDomain(chainID uint64, collector graph.Address) Domain {
	return Domain{eip712.Domain("GraphTallyCollector", "1", chainID, collector)}
}

// CollectionID groups the receipts of one allocation.
type CollectionID graph.Hash

const collectionPadding = 12

// CollectionOf returns an allocation's collection.
func CollectionOf(allocation graph.AllocationID) CollectionID {
	var id CollectionID
	copy(id[collectionPadding:], allocation[:])
	return id
}

// Allocation returns the collection's allocation; ok is false if it names none.
func (id CollectionID) Allocation() (allocation graph.AllocationID, ok bool) {
	allocation = graph.AllocationID(id[collectionPadding:])
	return allocation, id == CollectionOf(allocation)
}

// Receipt is a promise to pay one indexer for one request.
type Receipt struct {
	Collection      CollectionID
	Payer           graph.Address
	DataService     graph.Address
	ServiceProvider graph.IndexerID
	TimestampNs     uint64
	Nonce           uint64
	Value           graph.Wei
}

// SignedReceipt is a receipt that can be aggregated.
type SignedReceipt struct {
	Receipt
	Signature graph.Signature
}

var (
	receiptType = eip712.TypeHash("Receipt(bytes32 collection_id,address payer,address data_service," +
		"address service_provider,uint64 timestamp_ns,uint64 nonce,uint128 value)")
	errValueTooLarge = errors.New("value does not fit 128 bits")
)

// Digest returns what is signed, which also identifies the receipt.
func (r *Receipt) Digest(domain Domain) graph.Hash {
	high, low, _ := r.Value.Uint128()
	return eip712.New(receiptType).Word(r.Collection).Address(r.Payer).Address(r.DataService).Address(r.ServiceProvider).
		Uint(r.TimestampNs).Uint(r.Nonce).Uint128(high, low).Digest(domain.separator)
}

// Sign signs the receipt and also returns its digest.
func (r *Receipt) Sign(domain Domain, key *graph.SigningKey) (SignedReceipt, graph.Hash, error) {
	if _, _, ok := r.Value.Uint128(); !ok {
		return SignedReceipt{}, graph.Hash{}, errValueTooLarge
	}
	digest := r.Digest(domain)
	signature, err := key.Sign(digest)
	return SignedReceipt{*r, signature}, digest, err
}

// maxWireBytes is more than a receipt's protobuf can take.
const maxWireBytes = 256

// MarshalBinary returns the receipt's protobuf.
func (r *SignedReceipt) MarshalBinary() ([]byte, error) {
	return r.appendWire(make([]byte, 0, maxWireBytes))
}

// appendWire encodes a tappb.SignedReceipt. It runs for every indexer request, so
// it writes the fields directly instead of building the message.
func (r *SignedReceipt) appendWire(out []byte) ([]byte, error) {
	high, low, ok := r.Value.Uint128()
	if !ok {
		return nil, errValueTooLarge
	}
	message := protofield.AppendBytes(make([]byte, 0, maxWireBytes), 1, r.Collection[:])
	message = protofield.AppendBytes(message, 2, r.Payer[:])
	message = protofield.AppendBytes(message, 3, r.DataService[:])
	message = protofield.AppendBytes(message, 4, r.ServiceProvider[:])
	message = protofield.AppendNumber(message, 5, r.TimestampNs)
	message = protofield.AppendNumber(message, 6, r.Nonce)
	value := protofield.AppendNumber(protofield.AppendNumber(make([]byte, 0, 32), 1, high), 2, low)
	message = protofield.AppendBytes(message, 7, value)
	return protofield.AppendBytes(protofield.AppendBytes(out, 1, message), 2, r.Signature[:]), nil
}

// UnmarshalBinary reads a receipt's protobuf. It does not check the signature.
func (r *SignedReceipt) UnmarshalBinary(data []byte) error {
	var wire tappb.SignedReceipt
	if err := proto.Unmarshal(data, &wire); err != nil {
		return fmt.Errorf("receipt: %w", err)
	}
	m := wire.GetMessage()
	if m.GetValue() == nil {
		return errors.New("receipt: message or value is missing")
	}
	r.TimestampNs, r.Nonce = m.GetTimestampNs(), m.GetNonce()
	r.Value = graph.WeiFromUint128(m.GetValue().GetHigh(), m.GetValue().GetLow())
	return errors.Join(
		fill("collection_id", r.Collection[:], m.GetCollectionId()),
		fill("payer", r.Payer[:], m.GetPayer()),
		fill("data_service", r.DataService[:], m.GetDataService()),
		fill("service_provider", r.ServiceProvider[:], m.GetServiceProvider()),
		fill("signature", r.Signature[:], wire.GetSignature()),
	)
}

func fill(field string, dst, src []byte) error {
	if len(src) != len(dst) {
		return fmt.Errorf("%s has %d bytes, want %d", field, len(src), len(dst))
	}
	copy(dst, src)
	return nil
}

// Header returns the value of the tap-receipt header.
func (r *SignedReceipt) Header() (string, error) {
	wire, err := r.appendWire(make([]byte, 0, maxWireBytes))
	return string(base64.StdEncoding.AppendEncode(make([]byte, 0, 2*maxWireBytes), wire)), err
}

// ParseHeader reads a tap-receipt header. It does not check the signature.
func ParseHeader(header string) (SignedReceipt, error) {
	var r SignedReceipt
	wire, err := base64.StdEncoding.DecodeString(header)
	if err != nil {
		return r, fmt.Errorf("receipt: %w", err)
	}
	err = r.UnmarshalBinary(wire)
	return r, err
}
