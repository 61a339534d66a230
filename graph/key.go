package graph

import (
	"crypto/ecdsa"
	"errors"
	"fmt"
	"sync"

	"github.com/ethereum/go-ethereum/crypto"
)

// SigningKey is a secp256k1 private key. It prints as its address, so that it
// cannot leak through a log line.
type SigningKey struct {
	private *ecdsa.PrivateKey
	address Address
}

// Signature is r, s and v. Sign writes v as 27 or 28; Recover also takes 0 or 1.
type Signature [65]byte

const legacyV = 27

// ParseSigningKey reads 64 hex digits. Its errors never quote them.
func ParseSigningKey(text string) (*SigningKey, error) {
	raw, err := ParseHash(text)
	if err != nil {
		return nil, err
	}
	private, err := crypto.ToECDSA(raw[:])
	if err != nil {
		return nil, errors.New("not a valid secp256k1 key")
	}
	return &SigningKey{private, Address(crypto.PubkeyToAddress(private.PublicKey))}, nil
}

// Address returns the address that the key's signatures recover to.
func (k *SigningKey) Address() Address { return k.address }

func (k *SigningKey) String() string { return "key of " + k.address.String() }

// Sign returns the deterministic, low-s signature of digest.
func (k *SigningKey) Sign(digest Hash) (Signature, error) {
	raw, err := crypto.Sign(digest[:], k.private)
	if err != nil {
		return Signature{}, fmt.Errorf("sign: %w", err)
	}
	signature := Signature(raw)
	signature[64] += legacyV
	return signature, nil
}

// Recover returns the address whose key signed digest.
func (s Signature) Recover(digest Hash) (Address, error) {
	if s[64] >= legacyV {
		s[64] -= legacyV
	}
	if s[64] > 1 {
		return Address{}, errors.New("signature has an invalid v")
	}
	public, err := crypto.Ecrecover(digest[:], s[:])
	if err != nil {
		return Address{}, errors.New("signature is not recoverable")
	}
	hash := Keccak256(public[1:])
	return Address(hash[12:]), nil
}

// hasher keeps its output beside its state, so that a hash allocates nothing.
type hasher struct {
	state crypto.KeccakState
	sum   Hash
}

var hashers = sync.Pool{New: func() any { return &hasher{state: crypto.NewKeccakState()} }}

// Keccak256 hashes data as Ethereum does.
func Keccak256(data []byte) Hash {
	h, _ := hashers.Get().(*hasher)
	defer hashers.Put(h)
	h.state.Reset()
	_, _ = h.state.Write(data) // hashes never fail
	_, _ = h.state.Read(h.sum[:])
	return h.sum
}
