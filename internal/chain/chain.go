// Package chain works out each chain's head and pace from what indexers claim.
//
// Own indexers are believed. Strangers' claims are unsigned, so the second highest
// counts: one liar cannot raise the head, nor lower it while two others are
// honest. A head that is too low hides no age, since old blocks are measured by
// the clock. A probe replaces its indexer's claim and silent indexers' claims
// expire, so a reorg cannot stick the head. Timestamps ahead of the wall clock are
// dropped. Memory is one claim for each indexer and chain.
package chain

import (
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/graph"
)

const (
	// clockSkew is how far a new block's timestamp may be from our clock.
	clockSkew = 15 * time.Second
	// tallyEvery is how long an expired claim can go unnoticed.
	tallyEvery = time.Second
)

// Set holds every chain. It is safe for concurrent use.
type Set struct {
	probeInterval, claimLife time.Duration
	own                      atomic.Pointer[[]graph.IndexerID]
	chains                   sync.Map // name → *Chain
}

// NewSet returns chains whose claims outlive a few missed probes.
func NewSet(probeInterval time.Duration, own ...graph.IndexerID) *Set {
	s := &Set{probeInterval: probeInterval, claimLife: max(5*time.Minute, 4*probeInterval)}
	s.Believe(own...)
	return s
}

// Believe replaces the own indexers. Heads follow at their next tally.
func (s *Set) Believe(own ...graph.IndexerID) { s.own.Store(&own) }

// Chain returns the named chain. Names must come from the topology.
func (s *Set) Chain(name string) *Chain {
	found, ok := s.chains.Load(name)
	if !ok {
		c := &Chain{set: s, usual: usualBlockTimes[name], claims: map[graph.IndexerID]claim{}}
		c.head.Store(&Head{})
		c.publish(time.Time{})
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
	set   *Set
	usual time.Duration // block time, if the chain is well known
	head  atomic.Pointer[Head]

	mu               sync.Mutex
	claims           map[graph.IndexerID]claim
	highest, stamped podium // of claims
	talliedAt        time.Time
	byTimestamp      pace
	byClock          pace
}

type claim struct {
	highest point // with the time of the claim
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
	next := old
	next.highest, next.heardAt = point{number, at}, at
	if next.stamped.number > number {
		next.stamped = point{}
	}
	c.replace(indexer, old, next)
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
	if block.Number > c.Head().Number && !c.believes(indexer) && c.refuted(indexer, block.Number, now) {
		return block, false
	}
	old := c.claims[indexer]
	next := old
	if block.Number > next.highest.number {
		next.highest = point{block.Number, now}
	}
	if block.Number > next.stamped.number && !block.Time.IsZero() {
		next.stamped = point{block.Number, block.Time}
	}
	if next != old {
		next.heardAt = now
		c.replace(indexer, old, next)
	}
	return block, true
}

func (c *Chain) believes(indexer graph.IndexerID) bool {
	return slices.Contains(*c.set.own.Load(), indexer)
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
func (c *Chain) replace(indexer graph.IndexerID, old, next claim) {
	c.claims[indexer] = next
	now := next.heardAt
	if old.highest.above(next.highest) || old.stamped.above(next.stamped) || now.Sub(c.talliedAt).Abs() >= tallyEvery {
		c.tally(now)
	} else {
		c.enter(indexer, next)
	}
	c.publish(now)
}

// tally drops the expired claims and ranks the others afresh.
func (c *Chain) tally(now time.Time) {
	c.highest, c.stamped, c.talliedAt = podium{}, podium{}, now
	for indexer, next := range c.claims {
		if now.Sub(next.heardAt) > c.set.claimLife {
			delete(c.claims, indexer)
		} else {
			c.enter(indexer, next)
		}
	}
}

func (c *Chain) enter(indexer graph.IndexerID, entry claim) {
	believed := c.believes(indexer)
	c.highest.enter(indexer, entry.highest, believed)
	if !entry.stamped.time.IsZero() {
		c.stamped.enter(indexer, entry.stamped, believed)
	}
}

func (c *Chain) publish(now time.Time) {
	top, last := c.highest.corroborated(), c.Head()
	c.byClock.observe(top)
	head := &Head{
		Number:        top.number,
		seenAt:        top.time,
		probeInterval: c.set.probeInterval,
		settled:       last.settled.movedTo(top.number, now),
		highest:       last.highest.movedTo(c.highest.first.number, now),
	}
	// A stranger's lone timestamp counts only if there is nobody else to ask.
	if c.stamped.entries >= c.highest.entries || c.stamped.believed.number > 0 {
		head.stamped = c.stamped.corroborated()
		c.byTimestamp.observe(head.stamped)
		// The later time, so that a liar cannot age the blocks of others.
		if first := c.stamped.first.time; head.stamped != c.stamped.believed && first.After(head.stamped.time) {
			head.stamped.time = first
		}
	}
	head.BlockTime, head.Paced = c.blockTime()
	if head.usualWait = clockSkew; head.Paced {
		head.usualWait += 2 * head.BlockTime
	}
	c.head.Store(head)
}

// blockTime is steady once a single halt cannot have set it.
func (c *Chain) blockTime() (blockTime time.Duration, steady bool) {
	for _, p := range []*pace{&c.byTimestamp, &c.byClock} {
		if p.steps() >= steadySteps {
			return p.blockTime, true
		}
	}
	switch {
	case c.usual > 0:
		return c.usual, true
	case c.byTimestamp.steps() > 0:
		return c.byTimestamp.blockTime, false
	case c.byClock.steps() > 0:
		return c.byClock.blockTime, false
	default:
		return unknownBlockTime, false
	}
}
