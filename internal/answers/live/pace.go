package live

import (
	"time"

	"graphgateway/internal/chain"
)

const (
	// slowestBlock bounds the trust in a chain's measured pace, which idle spells stretch.
	slowestBlock = time.Minute
	// longestBackOff is the most that idleness or failures add up to.
	longestBackOff = 30 * time.Second
	// freeMisses are polls without a new block that only show the jitter of block times.
	freeMisses = 2
	// patience is how long an answer from a lower block is taken for an indexer's lag.
	patience = 15 * time.Second
)

// pace decides when to poll, and which blocks are too old. One goroutine owns it.
type pace struct {
	least  time.Duration
	polled time.Time // when the last poll began
	head   uint64    // the chain's, when it ended

	floor     uint64    // the block of the current answer
	confirmed time.Time // when an answer last reached it

	misses, failures int // in a row
}

// wait returns how long the next poll is off. Blocks that others have seen cut an idle chain's back-off short.
func (p *pace) wait(head *chain.Head, readsLatest bool, now time.Time) time.Duration {
	interval := max(p.least, min(head.BlockTime, slowestBlock))
	doublings := p.failures - 1
	switch {
	case p.failures > 0:
	case !readsLatest:
		interval = max(interval, longestBackOff) // only a reorg or a new version changes the answer
	case head.Number == p.head:
		doublings = p.misses - freeMisses
	}
	backOff := min(min(interval, longestBackOff)<<min(max(doublings, 0), 16), longestBackOff)
	return p.polled.Add(max(interval, backOff)).Sub(now)
}

// minBlock steers a search away from indexers that lag. It is dropped after a
// failure, of which it may have been the cause.
func (p *pace) minBlock(head *chain.Head) uint64 {
	if p.failures > 0 {
		return 0
	}
	return min(p.floor, head.Number)
}

// accept reports whether an answer from a block may follow the current one. A
// lower one may once the floor has been out of reach for a while, and the chain's
// head is below it too: the floor was then reorged away, or a false claim.
func (p *pace) accept(block uint64, head *chain.Head, now time.Time) bool {
	p.failures = 0
	if p.misses++; block < p.floor && (head.Number >= p.floor || now.Sub(p.confirmed) < patience) {
		return false
	}
	if block != p.floor {
		p.misses = 0
	}
	p.floor, p.confirmed = block, now
	return true
}
