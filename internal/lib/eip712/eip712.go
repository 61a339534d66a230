// Package eip712 lays out typed data for hashing, as EIP-712 defines it.
//
// It serves the flat structs of this protocol, whose type hashes are computed
// once; go-ethereum's general encoder would cost more than the signature.
package eip712

import (
	"encoding/binary"
	"sync"

	"github.com/ethereum/go-ethereum/crypto"
)

// Struct is an encoded struct: its type hash, then one 32-byte word a field. Its
// methods extend it in place, and Hash or Digest ends its use.
type Struct struct {
	encoded []byte
	state   crypto.KeccakState
	sum     [32]byte
}

// Structs are pooled, since a query hashes nine of them.
var structs = sync.Pool{New: func() any { return &Struct{state: crypto.NewKeccakState()} }}

// TypeHash hashes a type's definition, such as "Mail(address to,uint64 id)".
func TypeHash(definition string) [32]byte { return crypto.Keccak256Hash([]byte(definition)) }

// New starts a struct of the given type.
func New(typeHash [32]byte) *Struct {
	s, _ := structs.Get().(*Struct)
	s.encoded = s.encoded[:0]
	return s.Word(typeHash)
}

// Word appends a bytes32.
func (s *Struct) Word(w [32]byte) *Struct {
	s.encoded = append(s.encoded, w[:]...)
	return s
}

// Bytes appends a string or a byte string.
func (s *Struct) Bytes(b []byte) *Struct { return s.Word(crypto.Keccak256Hash(b)) }

// Address appends an address.
func (s *Struct) Address(a [20]byte) *Struct {
	var w [32]byte
	copy(w[12:], a[:])
	return s.Word(w)
}

// Uint appends an unsigned integer of any declared width.
func (s *Struct) Uint(n uint64) *Struct { return s.Uint128(0, n) }

// Uint128 appends high × 2^64 + low.
func (s *Struct) Uint128(high, low uint64) *Struct {
	var w [32]byte
	binary.BigEndian.PutUint64(w[16:], high)
	binary.BigEndian.PutUint64(w[24:], low)
	return s.Word(w)
}

// Hash returns the struct's hash.
func (s *Struct) Hash() [32]byte {
	defer structs.Put(s)
	return s.hash()
}

// Digest returns what is signed for the struct in a domain.
func (s *Struct) Digest(domain [32]byte) [32]byte {
	hash := s.hash()
	s.encoded = append(s.encoded[:0], 0x19, 0x01)
	return s.Word(domain).Word(hash).Hash()
}

func (s *Struct) hash() [32]byte {
	s.state.Reset()
	_, _ = s.state.Write(s.encoded) // hashes never fail
	_, _ = s.state.Read(s.sum[:])
	return s.sum
}

const domainFields = "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract"

// Domain returns the separator of a domain without a salt.
func Domain(name, version string, chainID uint64, contract [20]byte) [32]byte {
	return domain(domainFields+")", name, version, chainID, contract).Hash()
}

// SaltedDomain returns the separator of a domain with a salt.
func SaltedDomain(name, version string, chainID uint64, contract [20]byte, salt [32]byte) [32]byte {
	return domain(domainFields+",bytes32 salt)", name, version, chainID, contract).Word(salt).Hash()
}

func domain(definition, name, version string, chainID uint64, contract [20]byte) *Struct {
	return New(TypeHash(definition)).Bytes([]byte(name)).Bytes([]byte(version)).Uint(chainID).Address(contract)
}
