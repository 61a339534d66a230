// Package tap signs and reads the payments of TAP v2 (GraphTally): a receipt
// for each indexer request, and the voucher (RAV) that receipts add up to.
//
// A signed receipt is money: whoever holds the signature can have it
// aggregated, so it goes to its indexer and nowhere else. Values fit 128 bits.
package tap

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/eip712"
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

// MarshalBinary returns the receipt's protobuf.
func (r *SignedReceipt) MarshalBinary() ([]byte, error) {
	high, low, ok := r.Value.Uint128()
	if !ok {
		return nil, errValueTooLarge
	}
	return proto.Marshal(&tappb.SignedReceipt{
		Message: &tappb.Receipt{
			CollectionId:    r.Collection[:],
			Payer:           r.Payer[:],
			DataService:     r.DataService[:],
			ServiceProvider: r.ServiceProvider[:],
			TimestampNs:     r.TimestampNs,
			Nonce:           r.Nonce,
			Value:           &tappb.Uint128{High: high, Low: low},
		},
		Signature: r.Signature[:],
	})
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
	wire, err := r.MarshalBinary()
	return base64.StdEncoding.EncodeToString(wire), err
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

// Issuer writes one payer's receipts. It is safe for concurrent use.
type Issuer struct {
	Domain      Domain
	Key         *graph.SigningKey
	Payer       graph.Address
	DataService graph.Address
}

// Draft returns a new receipt with a random nonce. It is worth nothing until signed.
func (i *Issuer) Draft(indexer graph.IndexerID, allocation graph.AllocationID, value graph.Wei, now time.Time) Receipt {
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // documented never to fail
	return Receipt{
		Collection:      CollectionOf(allocation),
		Payer:           i.Payer,
		DataService:     i.DataService,
		ServiceProvider: indexer,
		TimestampNs:     uint64(now.UnixNano()),
		Nonce:           binary.LittleEndian.Uint64(nonce[:]),
		Value:           value,
	}
}

// Issue drafts and signs a receipt, and returns its tap-receipt header and digest.
func (i *Issuer) Issue(indexer graph.IndexerID, allocation graph.AllocationID, value graph.Wei, now time.Time) (header string, digest graph.Hash, err error) {
	receipt := i.Draft(indexer, allocation, value, now)
	return i.Sign(&receipt)
}

// Sign returns a drafted receipt's tap-receipt header and digest.
func (i *Issuer) Sign(receipt *Receipt) (header string, digest graph.Hash, err error) {
	signed, digest, err := receipt.Sign(i.Domain, i.Key)
	if err != nil {
		return "", digest, err
	}
	header, err = signed.Header()
	return header, digest, err
}
