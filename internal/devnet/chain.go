package devnet

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"graphgateway/graph"
)

// originBlock leaves room for an indexer to be days behind.
const originBlock = 1_000_000

// timeline is a chain as a function of the clock. A block's hash ends in its
// number, so no block needs to be stored. It is never edited.
type timeline struct {
	name     string
	interval time.Duration // between arrivals
	burst    int64         // blocks in each
	eras     []era         // oldest first; the first also covers all earlier time
}

// era is a stretch at the chain's usual pace, or an idle one.
type era struct {
	since       time.Time
	first, head uint64    // the blocks mined at since; none if first is the greater
	beat        time.Time // arrivals come whole intervals after it
	idle        bool
	fork        uint64 // reorgs so far
}

func newTimeline(name string, origin time.Time, head uint64, blockTime time.Duration, burst int) timeline {
	origin = origin.Truncate(time.Second)
	first := era{since: origin, first: head + 1, head: head, beat: origin}
	return timeline{name, blockTime * time.Duration(burst), int64(burst), []era{first}}
}

// asOf returns the chain without the changes made after a time.
func (c timeline) asOf(at time.Time) timeline {
	for len(c.eras) > 1 && c.eras[len(c.eras)-1].since.After(at) {
		c.eras = c.eras[:len(c.eras)-1]
	}
	return c
}

// numberAt returns the newest block at a time, and never one before StartBlock.
func (c timeline) numberAt(at time.Time) uint64 {
	c = c.asOf(at)
	e := c.eras[len(c.eras)-1]
	if e.idle {
		return e.head
	}
	return uint64(max(int64(e.head)+c.burst*floorDiv(int64(at.Sub(e.beat)), int64(c.interval)), StartBlock))
}

func floorDiv(a, b int64) int64 {
	if a%b < 0 {
		return a/b - 1
	}
	return a / b
}

func (c timeline) eraOf(number uint64) era {
	index := len(c.eras) - 1
	for index > 0 && number < c.eras[index].first {
		index--
	}
	return c.eras[index]
}

func (c timeline) timeOf(number uint64) time.Time {
	e := c.eraOf(number)
	if e.first <= number && number <= e.head {
		return e.since.Truncate(time.Second)
	}
	arrivals := -floorDiv(int64(e.head)-int64(number), c.burst)
	return e.beat.Add(time.Duration(arrivals) * c.interval).Truncate(time.Second)
}

// onFork tells a block from those of its number on other forks.
func onFork(number, fork uint64) uint64 { return number + fork<<40 }

func (c timeline) hashOn(number, fork uint64) graph.Hash {
	hash := derive("%s block %d", c.name, onFork(number, fork))
	binary.BigEndian.PutUint64(hash[24:], number)
	return hash
}

func (c timeline) hashOf(number uint64) graph.Hash { return c.hashOn(number, c.eraOf(number).fork) }

// Block implements store.Chain.
func (c timeline) Block(number uint64) graph.Block {
	return graph.Block{Number: number, Hash: c.hashOf(number), Time: c.timeOf(number)}
}

// Find implements store.Chain. Like graph-node's block cache it knows reorged blocks too.
func (c timeline) Find(hash graph.Hash) (uint64, bool) {
	number := binary.BigEndian.Uint64(hash[24:])
	for fork := range c.eras[len(c.eras)-1].fork + 1 {
		if hash == c.hashOn(number, fork) {
			return number, true
		}
	}
	return 0, false
}

// chain is a timeline whose course can be changed.
type chain struct {
	mu      sync.RWMutex
	current timeline
}

func (c *chain) load() timeline {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.current
}

// change starts an era, which edit receives as a plain continuation of the last.
func (c *chain) change(edit func(*era)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, t := time.Now(), &c.current
	next := t.eras[len(t.eras)-1]
	next.since, next.head = now, t.numberAt(now)
	next.first = next.head + 1
	next.beat = now.Add(-now.Sub(next.beat) % t.interval)
	edit(&next)
	t.eras = append(slices.Clip(t.eras), next)
}

// Head returns the chain's newest block.
func (n *Network) Head() graph.Block {
	c := n.chain.load()
	return c.Block(c.numberAt(time.Now()))
}

// Block returns a block of the present fork. A future one is what the usual pace would bring.
func (n *Network) Block(number uint64) graph.Block { return n.chain.load().Block(number) }

// Mine adds blocks at once, all with the present time, on an idle chain too.
func (n *Network) Mine(blocks int) {
	n.chain.change(func(e *era) { e.head += uint64(max(blocks, 0)) })
}

// SetIdle stops the chain, or lets it go on one block time from now. The blocks
// that it missed are never made up.
func (n *Network) SetIdle(idle bool) {
	n.chain.change(func(e *era) {
		if e.idle && !idle {
			e.beat = e.since
		}
		e.idle = idle
	})
}

// Reorg replaces the last depth blocks with one new block, so the head goes back
// by depth-1; Mine makes the new fork longer. Its blocks have other hashes and
// swaps. An indexer that lags or has stopped is still on the old fork.
func (n *Network) Reorg(depth int) {
	if depth < 1 {
		return
	}
	n.chain.change(func(e *era) {
		e.head -= min(uint64(depth-1), e.head-StartBlock)
		e.first = e.head
		e.fork++
	})
}

// protocolChain carries the network subgraph. Besides a block a second it has
// one for each change, so that a change shows at once and old blocks stay as they were.
type protocolChain struct {
	timeline
	changes []uint64 // ascending block numbers
}

func (c *protocolChain) numberAt(at time.Time) uint64 {
	number := c.timeline.numberAt(at)
	for _, change := range c.changes {
		if change <= number+1 {
			number++
		}
	}
	return number
}

func (c *protocolChain) mine() uint64 {
	number := c.numberAt(time.Now()) + 1
	c.changes = append(c.changes, number)
	return number
}

// Block implements store.Chain.
func (c *protocolChain) Block(number uint64) graph.Block {
	tick := number
	for _, change := range c.changes {
		if change <= number {
			tick--
		}
	}
	return graph.Block{Number: number, Hash: c.hashOf(number), Time: c.timeOf(tick)}
}
