package tap

import (
	"crypto/rand"
	"encoding/binary"
	"time"

	"graphgateway/graph"
)

// Issuer writes one payer's receipts. It is safe for concurrent use.
type Issuer struct {
	Domain      Domain
	Key         *graph.SigningKey
	Payer       graph.Address
	DataService graph.Address
}

// Draft is a receipt that can be named, but is worth nothing until it is signed.
type Draft struct {
	receipt Receipt
	digest  graph.Hash
}

// Digest identifies the receipt.
func (d *Draft) Digest() graph.Hash { return d.digest }

// Draft returns a new receipt with a random nonce.
func (i *Issuer) Draft(indexer graph.IndexerID, allocation graph.AllocationID, value graph.Wei, now time.Time) Draft {
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // documented never to fail
	receipt := Receipt{
		Collection:      CollectionOf(allocation),
		Payer:           i.Payer,
		DataService:     i.DataService,
		ServiceProvider: indexer,
		TimestampNs:     uint64(now.UnixNano()),
		Nonce:           binary.LittleEndian.Uint64(nonce[:]),
		Value:           value,
	}
	return Draft{receipt, receipt.Digest(i.Domain)}
}

// Sign returns the tap-receipt header of one of the issuer's drafts.
func (i *Issuer) Sign(draft *Draft) (header string, err error) {
	signed := SignedReceipt{Receipt: draft.receipt}
	if signed.Signature, err = i.Key.Sign(draft.digest); err != nil {
		return "", err
	}
	return signed.Header()
}
