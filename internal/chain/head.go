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
	Paced     bool // BlockTime is more than a first guess

	seenAt time.Time
	// usualWait is how old the newest block gets while all is well.
	usualWait     time.Duration
	probeInterval time.Duration
	// These date blocks that come without a timestamp: the head and the highest
	// claim by when they last changed, and stamped by others' timestamps.
	settled, highest, stamped point
}

// Span returns how long the chain takes for so many blocks.
func (h *Head) Span(blocks uint64) time.Duration {
	return time.Duration(min(blocks, uint64(longest/h.BlockTime))) * h.BlockTime
}

// Blocks returns how many whole blocks the chain makes in d.
func (h *Head) Blocks(d time.Duration) uint64 { return uint64(max(d, 0) / h.BlockTime) }

// Corroborates reports whether the chain has probably reached a block by now.
func (h *Head) Corroborates(number uint64, now time.Time) bool {
	return number <= h.Number || number-h.Number <= 1+h.Blocks(2*h.age(h.Number, now)+2*time.Second)
}

// Silent reports whether the head has stood still for longer than usual, allowing
// for the time between probes.
func (h *Head) Silent(now time.Time) bool {
	return now.Sub(h.settled.time) > h.usualWait+h.probeInterval
}

// Behind returns how stale a block was when an indexer was seen at it.
//
// A block that is older than the usual wait for the next is as stale as it is
// old, whatever the head: an idle chain cannot be told from witnesses that are
// stuck. A younger one is as stale as it is far from the head.
func (h *Head) Behind(block graph.Block, seenAt time.Time) time.Duration {
	distance := h.distance(block.Number, seenAt)
	if block.Time.IsZero() {
		if age := h.age(block.Number, seenAt); age > h.usualWait {
			return max(age, distance)
		}
		return distance
	}
	age := min(max(seenAt.Sub(block.Time), 0), longest)
	if age > h.usualWait {
		return age
	}
	return min(age, distance)
}

// distance does not count the blocks made since seenAt.
func (h *Head) distance(number uint64, seenAt time.Time) time.Duration {
	var since uint64
	if h.seenAt.After(seenAt) {
		since = h.Blocks(h.seenAt.Sub(seenAt) + h.BlockTime - 1)
	}
	if number >= h.Number || h.Number-number <= since {
		return 0
	}
	return h.Span(h.Number - number - since)
}

// age returns how long a block had existed by then, at the least.
func (h *Head) age(number uint64, then time.Time) (age time.Duration) {
	for _, mark := range [...]point{h.settled, h.stamped} {
		if number <= mark.number && !mark.time.IsZero() {
			age = max(age, then.Sub(mark.time))
		}
	}
	// The highest claim may be a lie, so it dates no block but its own.
	if number == h.highest.number && !h.highest.time.IsZero() {
		age = max(age, then.Sub(h.highest.time))
	}
	return min(age, longest)
}
