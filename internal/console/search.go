package console

import (
	"bytes"
	"math/big"
	"slices"
	"strings"

	"github.com/mr-tron/base58"

	"graphgateway/discovery"
	"graphgateway/graph"
)

const (
	deploymentTextLength = 46
	subgraphTextLength   = 44 // at most
	multihashPrefix      = 0x1220
)

// search matches things against a caller's text. Spelling out every id in base58
// would take a hundred times as long as comparing it with the ranges that a
// prefix stands for.
type search struct {
	lower                  string
	deployments, subgraphs idRanges
}

func newSearch(text string) *search {
	s := &search{lower: strings.ToLower(text)}
	if id, err := graph.ParseDeploymentID(text); err == nil {
		s.deployments = idRanges{{id, id}}
	} else {
		s.deployments.add(text, deploymentTextLength, new(big.Int).Lsh(big.NewInt(multihashPrefix), 256))
	}
	for length := subgraphTextLength; length > 0; length-- {
		s.subgraphs.add(text, length, new(big.Int))
	}
	return s
}

func (s *search) contains(text string) bool { return strings.Contains(strings.ToLower(text), s.lower) }

func (s *search) deployment(d *discovery.Deployment) bool {
	return s.deployments.hold(d.ID) || s.contains(d.Chain) ||
		slices.ContainsFunc(d.Subgraphs, func(id graph.SubgraphID) bool { return s.subgraphs.hold(id) })
}

func (s *search) subgraph(subgraph *discovery.Subgraph) bool {
	return s.subgraphs.hold(subgraph.ID) ||
		slices.ContainsFunc(subgraph.Versions, func(id graph.DeploymentID) bool { return s.deployments.hold(id) })
}

// indexer searches only what is shown, so that a search cannot spell out the rest.
func (s *search) indexer(shown identity) bool {
	return s.contains(shown.ID.String()) || s.contains(shown.Name) || s.contains(shown.URL)
}

// idRanges are in descending order, and include their ends.
type idRanges []struct{ first, last [32]byte }

// add appends the ids whose text has a prefix and a length. The text spells id + offset.
func (r *idRanges) add(prefix string, length int, offset *big.Int) {
	// A leading 1 is a zero byte, which no id's text starts with.
	if prefix == "" || len(prefix) > length || prefix[0] == '1' {
		return
	}
	var ends [2]*big.Int
	for i, digit := range []string{"1", "z"} {
		raw, err := base58.Decode(prefix + strings.Repeat(digit, length-len(prefix)))
		if err != nil {
			return
		}
		ends[i] = new(big.Int).Sub(new(big.Int).SetBytes(raw), offset)
	}
	if ends[0].Sign() > 0 && ends[0].BitLen() > 256 || ends[1].Sign() < 0 {
		return
	}
	*r = append(*r, idRanges{{clampToID(ends[0]), clampToID(ends[1])}}...)
}

func clampToID(n *big.Int) (id [32]byte) {
	switch {
	case n.Sign() < 0:
	case n.BitLen() > 256:
		copy(id[:], bytes.Repeat([]byte{0xff}, len(id)))
	default:
		n.FillBytes(id[:])
	}
	return id
}

func (r idRanges) hold(id [32]byte) bool {
	for i := range r {
		if bytes.Compare(id[:], r[i].first[:]) >= 0 {
			return bytes.Compare(id[:], r[i].last[:]) <= 0
		}
	}
	return false
}
