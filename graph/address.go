package graph

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"
)

// Address is an Ethereum address. It prints as 0x and lower-case hex.
type Address [20]byte

// IndexerID is an indexer's address.
type IndexerID Address

// AllocationID is an allocation's address. Its key signs attestations.
type AllocationID Address

// Hash is a 32-byte digest. It prints as 0x and lower-case hex.
type Hash [32]byte

// ParseAddress reads 40 hex digits in either case, with or without 0x.
func ParseAddress(text string) (Address, error) {
	var a Address
	err := decodeHex(a[:], text)
	return a, err
}

// ParseIndexerID reads an address, as ParseAddress does.
func ParseIndexerID(text string) (IndexerID, error) {
	a, err := ParseAddress(text)
	return IndexerID(a), err
}

// ParseHash reads 64 hex digits in either case, with or without 0x.
func ParseHash(text string) (Hash, error) {
	var h Hash
	err := decodeHex(h[:], text)
	return h, err
}

func (a Address) String() string      { return string(appendHex(nil, a[:])) }
func (a IndexerID) String() string    { return Address(a).String() }
func (a AllocationID) String() string { return Address(a).String() }
func (h Hash) String() string         { return string(appendHex(nil, h[:])) }

// Compare orders indexers by address.
func (a IndexerID) Compare(b IndexerID) int { return bytes.Compare(a[:], b[:]) }

// MarshalText implements encoding.TextMarshaler.
func (a Address) MarshalText() ([]byte, error) { return appendHex(nil, a[:]), nil }

// MarshalText implements encoding.TextMarshaler.
func (a IndexerID) MarshalText() ([]byte, error) { return appendHex(nil, a[:]), nil }

// MarshalText implements encoding.TextMarshaler.
func (a AllocationID) MarshalText() ([]byte, error) { return appendHex(nil, a[:]), nil }

// MarshalText implements encoding.TextMarshaler.
func (h Hash) MarshalText() ([]byte, error) { return appendHex(nil, h[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) error { return decodeHex(a[:], string(text)) }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *IndexerID) UnmarshalText(text []byte) error { return decodeHex(a[:], string(text)) }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *AllocationID) UnmarshalText(text []byte) error { return decodeHex(a[:], string(text)) }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hash) UnmarshalText(text []byte) error { return decodeHex(h[:], string(text)) }

func appendHex(dst, value []byte) []byte {
	if dst == nil {
		dst = make([]byte, 0, 2+2*len(value))
	}
	return hex.AppendEncode(append(dst, "0x"...), value)
}

// decodeHex fills dst exactly. Its errors never quote the input, which may be a key.
func decodeHex(dst []byte, text string) error {
	if strings.HasPrefix(text, "0x") || strings.HasPrefix(text, "0X") {
		text = text[2:]
	}
	if len(text) != 2*len(dst) {
		return fmt.Errorf("want %d hex digits, got %d characters", 2*len(dst), len(text))
	}
	if _, err := hex.Decode(dst, []byte(text)); err != nil {
		clear(dst)
		return fmt.Errorf("want %d hex digits, got a character that is not one", 2*len(dst))
	}
	return nil
}
