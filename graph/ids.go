package graph

import (
	"bytes"
	"errors"
	"strings"

	"github.com/mr-tron/base58"
)

// DeploymentID names one immutable build of a subgraph. It prints as Qm….
type DeploymentID [32]byte

// SubgraphID names a subgraph, whose versions are deployments. It prints in
// base58 without its leading zero bytes.
type SubgraphID [32]byte

const (
	multihashPrefix      = "\x12\x20" // SHA-256, 32 bytes
	deploymentTextLength = 46
	maxSubgraphText      = 44
)

// ParseDeploymentID reads Qm… or 64 hex digits, with or without 0x.
func ParseDeploymentID(text string) (DeploymentID, error) {
	if !strings.HasPrefix(text, "Qm") {
		h, err := ParseHash(text)
		if err != nil {
			return DeploymentID{}, errors.New("want a deployment id: Qm… or 64 hex digits")
		}
		return DeploymentID(h), nil
	}
	if len(text) == deploymentTextLength {
		raw, err := base58.Decode(text)
		if digest, ok := bytes.CutPrefix(raw, []byte(multihashPrefix)); err == nil && ok && len(digest) == len(DeploymentID{}) {
			return DeploymentID(digest), nil
		}
	}
	return DeploymentID{}, errors.New("want a deployment id: Qm… is 46 base58 characters")
}

// ParseSubgraphID reads base58 of at most 32 bytes and pads it on the left.
func ParseSubgraphID(text string) (SubgraphID, error) {
	var id SubgraphID
	if len(text) <= maxSubgraphText { // decoding takes quadratic time
		if raw, err := base58.Decode(text); err == nil && len(raw) <= len(id) {
			copy(id[len(id)-len(raw):], raw)
			return id, nil
		}
	}
	return id, errors.New("want a subgraph id: base58 of at most 32 bytes")
}

func (id DeploymentID) String() string {
	return base58.Encode(append([]byte(multihashPrefix), id[:]...))
}

func (id SubgraphID) String() string {
	// The last byte stays, so that the zero id has a spelling too.
	zeros := len(id) - 1 - len(bytes.TrimLeft(id[:len(id)-1], "\x00"))
	return base58.Encode(id[zeros:])
}

// MarshalText implements encoding.TextMarshaler.
func (id DeploymentID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (id SubgraphID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *DeploymentID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseDeploymentID(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *SubgraphID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseSubgraphID(string(text))
	return err
}
