package chain

import (
	"time"

	"graphgateway/graph"
)

// longest bounds every distance, so that a wild block number overflows nothing.
const longest = 50 * 365 * 24 * time.Hour

// Head is an immutable estimate of a chain's newest block and pace.
type Head struct {
	Number    uint64 // 0 until some indexer has told
	BlockTime time.Duration

	seenAt    time.Time
	timestamp time.Time // of the newest corroborated block that came with one
	paceKnown bool
}

// Span returns how long the chain takes for so many blocks.
func (h *Head) Span(blocks uint64) time.Duration {
	return time.Duration(min(blocks, uint64(longest/h.BlockTime))) * h.BlockTime
}

// Blocks returns how many whole blocks the chain makes in d.
func (h *Head) Blocks(d time.Duration) uint64 { return uint64(max(d, 0) / h.BlockTime) }

// Corroborates reports whether the chain has probably reached a block by now.
func (h *Head) Corroborates(number uint64, now time.Time) bool {
	return number <= h.Number || number-h.Number <= 1+h.Blocks(2*min(now.Sub(h.seenAt), time.Hour)+2*time.Second)
}

// Distance returns how far a block number was from the head when it was seen.
// Blocks made since then do not count against it.
func (h *Head) Distance(number uint64, seenAt time.Time) time.Duration {
	var since uint64
	if h.seenAt.After(seenAt) {
		since = h.Blocks(h.seenAt.Sub(seenAt) + h.BlockTime - 1)
	}
	if number >= h.Number || h.Number-number <= since {
		return 0
	}
	return h.Span(h.Number - number - since)
}

// Behind returns how stale a block is now, by its timestamp if it has one.
func (h *Head) Behind(block graph.Block, now time.Time) time.Duration {
	distance := h.Distance(block.Number, now)
	if block.Time.IsZero() {
		return distance
	}
	age := min(max(now.Sub(block.Time), 0), longest)
	// When nobody has seen a recent block, the indexers' own chain nodes may be
	// stuck, and only the wall clock tells.
	if gap := h.longestGap(); age > gap && now.Sub(h.timestamp) > gap {
		return age
	}
	return min(age, max(distance, h.timestamp.Sub(block.Time)))
}

// longestGap is the longest wait for a block that does not suggest a fault.
func (h *Head) longestGap() time.Duration {
	if !h.paceKnown {
		return 25 * time.Minute
	}
	return max(time.Minute, 6*h.BlockTime)
}
