package discovery

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sort"
)

// idIndex says where each prefix starts in a list that is sorted by id. Ids are
// hashes, so a search then touches a few neighbours instead of twenty cache lines.
// Ids that were made to share a prefix still cost only a binary search.
type idIndex struct {
	starts []uint32
	shift  int
}

func prefixOf(id *[32]byte) uint32 { return binary.BigEndian.Uint32(id[:]) }

func newIDIndex(n int, id func(int) *[32]byte) idIndex {
	prefixBits := bits.Len(uint(n / 8))
	x := idIndex{make([]uint32, 1<<prefixBits+1), 32 - prefixBits}
	for i := range n {
		x.starts[prefixOf(id(i))>>x.shift+1]++
	}
	for i := range x.starts[1:] {
		x.starts[i+1] += x.starts[i]
	}
	return x
}

func (x idIndex) find(wanted [32]byte, id func(int) *[32]byte) (position int, found bool) {
	if x.starts == nil {
		return 0, false
	}
	prefix := prefixOf(&wanted) >> x.shift
	start, end := int(x.starts[prefix]), int(x.starts[prefix+1])
	i, found := sort.Find(end-start, func(i int) int { return bytes.Compare(wanted[:], id(start + i)[:]) })
	return start + i, found
}
