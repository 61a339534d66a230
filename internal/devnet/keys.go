package devnet

import (
	"encoding/binary"
	"fmt"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"graphgateway/graph"
)

// keySeries hands out allocation keys that are consecutive numbers. Each address
// then costs a point addition, not a multiplication, which lets a hundred
// thousand allocations start in seconds. The keys are public anyway.
type keySeries struct {
	serial            uint32
	generator, public secp256k1.JacobianPoint
}

func seriesKey(serial uint32) graph.Hash {
	key := derive("allocation")
	binary.BigEndian.PutUint32(key[28:], serial)
	return key
}

func (s *keySeries) next() (graph.AllocationID, uint32) {
	if s.serial == 0 {
		first := seriesKey(0)
		secp256k1.PrivKeyFromBytes(first[:]).PubKey().AsJacobian(&s.public)
		secp256k1.PrivKeyFromBytes([]byte{1}).PubKey().AsJacobian(&s.generator)
	}
	s.serial++
	previous := s.public
	secp256k1.AddNonConst(&previous, &s.generator, &s.public)
	s.public.ToAffine()
	hash := graph.Keccak256(secp256k1.NewPublicKey(&s.public.X, &s.public.Y).SerializeUncompressed()[1:])
	return graph.AllocationID(hash[12:]), s.serial
}

func (a *allocation) signingKey() *graph.SigningKey {
	key := a.key.Load()
	if key == nil {
		key = mustKey(seriesKey(a.serial).String())
		a.key.Store(key)
	}
	return key
}

// operatorKey returns the public key of an indexer's /info.
func operatorKey(name string) string {
	private := derive("operator %s", name)
	return fmt.Sprintf("0x%x", secp256k1.PrivKeyFromBytes(private[:]).PubKey().SerializeUncompressed())
}
