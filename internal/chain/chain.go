// Package chain works out each chain's head and pace from what indexers claim.
//
// Claims are unsigned, so the head is the second highest: one liar cannot raise
// it, nor lower it while two others are honest. A probe replaces its indexer's
// claim and silent indexers' claims expire, so a reorg cannot stick the head.
// Timestamps ahead of the wall clock are dropped. Memory is one claim for each
// indexer and chain.
package chain

import (
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
)

const (
	// clockSkew is how far a block's timestamp may lead our clock.
	clockSkew = 15 * time.Second
	// tallyEvery is how long an expired claim can go unnoticed.
	tallyEvery = time.Second
)

// Set holds every chain. It is safe for concurrent use.
type Set struct {
	claimLife time.Duration
	chains    sync.Map // name → *Chain
}

// NewSet returns chains whose claims outlive a few missed probes.
func NewSet(probeInterval time.Duration) *Set {
	return &Set{claimLife: max(5*time.Minute, 4*probeInterval)}
}

// Chain returns the named chain. Names must come from the topology.
func (s *Set) Chain(name string) *Chain {
	found, ok := s.chains.Load(name)
	if !ok {
		c := &Chain{claimLife: s.claimLife, usual: usualBlockTimes[name], claims: map[graph.IndexerID]claim{}}
		c.publish()
		found, _ = s.chains.LoadOrStore(name, c)
	}
	c, _ := found.(*Chain)
	return c
}

// All yields each chain's name and head.
func (s *Set) All() iter.Seq2[string, *Head] {
	return func(yield func(string, *Head) bool) {
		s.chains.Range(func(key, _ any) bool {
			name, _ := key.(string)
			return yield(name, s.Chain(name).Head())
		})
	}
}

// Chain collects claims about one chain.
type Chain struct {
	claimLife time.Duration
	usual     time.Duration // block time, if the chain is well known
	head      atomic.Pointer[Head]

	mu               sync.Mutex
	claims           map[graph.IndexerID]claim
	highest, stamped podium // of claims
	talliedAt        time.Time
	byTimestamp      pace
	byClock          pace
}

type claim struct {
	highest point // when it was first claimed
	stamped point // the highest block that came with its timestamp
	heardAt time.Time
}

type point struct {
	number uint64
	time   time.Time
}

// Head returns the current estimate.
func (c *Chain) Head() *Head { return c.head.Load() }

// Probed records the highest block of a chain in an indexer's status.
func (s *Set) Probed(indexer graph.IndexerID, chain string, number uint64, at time.Time) {
	c := s.Chain(chain)
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.claims[indexer]
	own := old
	own.highest, own.heardAt = point{number, at}, at
	if own.stamped.number > number {
		own.stamped = point{}
	}
	c.replace(indexer, old, own)
}

// Answered records the block that came with an answer, and returns it with an
// impossible timestamp removed. It is not plausible if the chain cannot have
// reached it according to all the other indexers.
func (c *Chain) Answered(indexer graph.IndexerID, block graph.Block, now time.Time) (checked graph.Block, plausible bool) {
	if block.Time.After(now.Add(clockSkew)) {
		block.Time = time.Time{}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if block.Number > c.Head().Number && c.refuted(indexer, block.Number, now) {
		return block, false
	}
	old := c.claims[indexer]
	own := old
	if block.Number > own.highest.number {
		own.highest = point{block.Number, now}
	}
	if block.Number > own.stamped.number && !block.Time.IsZero() {
		own.stamped = point{block.Number, block.Time}
	}
	if own != old {
		own.heardAt = now
		c.replace(indexer, old, own)
	}
	return block, true
}

// refuted needs two witnesses and no dissent, so that a liar cannot frame anyone.
func (c *Chain) refuted(claimant graph.IndexerID, number uint64, now time.Time) bool {
	fastest := min(c.Head().BlockTime/4, 50*time.Millisecond)
	witnesses := 0
	for indexer, other := range c.claims {
		if indexer == claimant || other.stamped.time.IsZero() {
			continue
		}
		reach := uint64((now.Sub(other.stamped.time).Abs() + time.Minute) / fastest)
		if number <= other.stamped.number || number-other.stamped.number <= reach {
			return false
		}
		witnesses++
	}
	return witnesses >= 2
}

// replace changes an indexer's claim. A claim that rises, as nearly all do, costs
// the same however many indexers there are.
func (c *Chain) replace(indexer graph.IndexerID, old, own claim) {
	c.claims[indexer] = own
	now := own.heardAt
	if old.highest.above(own.highest) || old.stamped.above(own.stamped) || now.Sub(c.talliedAt).Abs() >= tallyEvery {
		c.tally(now)
	} else {
		c.enter(indexer, own)
	}
	c.publish()
}

// tally drops the expired claims and ranks the others afresh.
func (c *Chain) tally(now time.Time) {
	c.highest, c.stamped, c.talliedAt = podium{}, podium{}, now
	for indexer, own := range c.claims {
		if now.Sub(own.heardAt) > c.claimLife {
			delete(c.claims, indexer)
		} else {
			c.enter(indexer, own)
		}
	}
}

func (c *Chain) enter(indexer graph.IndexerID, own claim) {
	c.highest.enter(indexer, own.highest)
	if !own.stamped.time.IsZero() {
		c.stamped.enter(indexer, own.stamped)
	}
}

func (c *Chain) publish() {
	top := c.highest.corroborated()
	c.byClock.observe(top)
	head := &Head{Number: top.number, seenAt: top.time}
	// A lone timestamp counts only if there is nobody else to ask.
	if c.stamped.entries >= c.highest.entries {
		c.byTimestamp.observe(c.stamped.corroborated())
		head.timestamp = c.stamped.corroborated().time
	}
	head.BlockTime, head.paceKnown = c.blockTime()
	c.head.Store(head)
}

func (c *Chain) blockTime() (blockTime time.Duration, known bool) {
	needed := 1
	if c.usual > 0 {
		needed = 3
	}
	for _, p := range []*pace{&c.byTimestamp, &c.byClock} {
		if len(p.points) > needed {
			return p.blockTime, true
		}
	}
	if c.usual > 0 {
		return c.usual, true
	}
	return unknownBlockTime, false
}
