package tap

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/lib/eip712"
	"graphgateway/internal/pb/tappb"
)

// RAV is a receipt aggregate voucher: the sum of a collection's receipts up to
// a time. Each replaces the one before, and the collector contract pays it out.
type RAV struct {
	Collection      CollectionID
	Payer           graph.Address
	DataService     graph.Address
	ServiceProvider graph.IndexerID
	TimestampNs     uint64
	Value           graph.Wei
	Metadata        []byte
}

// SignedRAV is a RAV that can be collected.
type SignedRAV struct {
	RAV
	Signature graph.Signature
}

// Unlike a receipt and both protobufs, this has the provider before the data service.
var ravType = eip712.TypeHash("ReceiptAggregateVoucher(bytes32 collectionId,address payer,address serviceProvider," +
	"address dataService,uint64 timestampNs,uint128 valueAggregate,bytes metadata)")

// Digest returns what is signed.
func (r *RAV) Digest(domain Domain) graph.Hash {
	high, low, _ := r.Value.Uint128()
	return eip712.New(ravType).Word(r.Collection).Address(r.Payer).Address(r.ServiceProvider).Address(r.DataService).
		Uint(r.TimestampNs).Uint128(high, low).Bytes(r.Metadata).Digest(domain.separator)
}

// Sign signs the RAV.
func (r *RAV) Sign(domain Domain, key *graph.SigningKey) (SignedRAV, error) {
	if _, _, ok := r.Value.Uint128(); !ok {
		return SignedRAV{}, errValueTooLarge
	}
	signature, err := key.Sign(r.Digest(domain))
	return SignedRAV{*r, signature}, err
}

// MarshalBinary returns the RAV's protobuf.
func (r *SignedRAV) MarshalBinary() ([]byte, error) {
	high, low, ok := r.Value.Uint128()
	if !ok {
		return nil, errValueTooLarge
	}
	return proto.Marshal(&tappb.SignedRav{
		Message: &tappb.ReceiptAggregateVoucher{
			CollectionId:    r.Collection[:],
			Payer:           r.Payer[:],
			DataService:     r.DataService[:],
			ServiceProvider: r.ServiceProvider[:],
			TimestampNs:     r.TimestampNs,
			ValueAggregate:  &tappb.Uint128{High: high, Low: low},
			Metadata:        r.Metadata,
		},
		Signature: r.Signature[:],
	})
}

// UnmarshalBinary reads a RAV's protobuf. It does not check the signature.
func (r *SignedRAV) UnmarshalBinary(data []byte) error {
	var wire tappb.SignedRav
	if err := proto.Unmarshal(data, &wire); err != nil {
		return fmt.Errorf("RAV: %w", err)
	}
	m := wire.GetMessage()
	value := m.GetValueAggregate()
	if value == nil {
		return errors.New("RAV: message or value_aggregate is missing")
	}
	r.TimestampNs, r.Metadata = m.GetTimestampNs(), m.GetMetadata()
	r.Value = graph.WeiFromUint128(value.GetHigh(), value.GetLow())
	return errors.Join(
		fill("collection_id", r.Collection[:], m.GetCollectionId()),
		fill("payer", r.Payer[:], m.GetPayer()),
		fill("data_service", r.DataService[:], m.GetDataService()),
		fill("service_provider", r.ServiceProvider[:], m.GetServiceProvider()),
		fill("signature", r.Signature[:], wire.GetSignature()),
	)
}
