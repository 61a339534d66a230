package devnet

import (
	"encoding/binary"
	"time"

	"graphgateway/graph"
)

// originBlock leaves room for an indexer to be days behind.
const originBlock = 1_000_000

// chain is a function of the clock. A block's hash ends in its number, so no
// block needs to be stored.
type chain struct {
	name      string
	origin    time.Time // of originBlock
	blockTime time.Duration
}

func newChain(name string, origin time.Time, blockTime time.Duration) chain {
	return chain{name, origin.Truncate(time.Second), blockTime}
}

// numberAt returns the newest block at a time, and never one before StartBlock.
func (c chain) numberAt(at time.Time) uint64 {
	elapsed := at.Sub(c.origin)
	blocks := int64(elapsed / c.blockTime)
	if elapsed%c.blockTime < 0 {
		blocks--
	}
	return uint64(max(originBlock+blocks, StartBlock))
}

func (c chain) timeOf(number uint64) time.Time {
	return c.origin.Add(time.Duration(int64(number)-originBlock) * c.blockTime).Truncate(time.Second)
}

func (c chain) hashOf(number uint64) graph.Hash {
	hash := derive("%s block %d", c.name, number)
	binary.BigEndian.PutUint64(hash[24:], number)
	return hash
}

// Block implements store.Chain.
func (c chain) Block(number uint64) graph.Block {
	return graph.Block{Number: number, Hash: c.hashOf(number), Time: c.timeOf(number)}
}

// Find implements store.Chain.
func (c chain) Find(hash graph.Hash) (uint64, bool) {
	number := binary.BigEndian.Uint64(hash[24:])
	return number, hash == c.hashOf(number)
}

// protocolChain carries the network subgraph. Besides a block a second it has
// one for each change, so that a change shows at once and old blocks stay as they were.
type protocolChain struct {
	chain
	changes []uint64 // ascending block numbers
}

func (c *protocolChain) numberAt(at time.Time) uint64 {
	number := c.chain.numberAt(at)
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
