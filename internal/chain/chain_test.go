package chain_test

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/chain"
)

var genesis = time.Unix(1_700_000_000, 0)

// world is a chain and a clock.
type world struct {
	*chain.Chain
	set       *chain.Set
	blockTime time.Duration
	now       time.Time
}

func newWorld(blockTime time.Duration) *world {
	set := chain.NewSet(30 * time.Second)
	return &world{set.Chain("test"), set, blockTime, genesis.Add(1000 * 24 * time.Hour)}
}

func (w *world) block(ago time.Duration) graph.Block {
	number := uint64(w.now.Add(-ago).Sub(genesis) / w.blockTime)
	return graph.Block{Number: number, Time: genesis.Add(time.Duration(number) * w.blockTime)}
}

func (w *world) probe(indexer byte, number uint64) {
	w.set.Probed(graph.IndexerID{indexer}, "test", number, w.now)
}

// run has the indexers follow the chain, with or without telling timestamps.
func (w *world) run(duration time.Duration, stamped bool, indexers ...byte) {
	for end := w.now.Add(duration); w.now.Before(end); {
		w.now = w.now.Add(30 * time.Second)
		for _, indexer := range indexers {
			if w.probe(indexer, w.block(0).Number); stamped {
				w.Answered(graph.IndexerID{indexer}, w.block(0), w.now)
			}
		}
	}
}

func TestAnyPaceWithAnyWitnesses(t *testing.T) {
	for _, blockTime := range []time.Duration{250 * time.Millisecond, 2 * time.Second, 12 * time.Second, 10 * time.Minute} {
		for _, indexers := range [][]byte{{1}, {1, 2, 3}} {
			for _, stamped := range []bool{true, false} {
				w := newWorld(blockTime)
				w.run(max(5*time.Minute, 10*blockTime)+blockTime/2, stamped, indexers...)
				head, fresh, old := w.Head(), w.block(0), w.block(2*time.Hour)
				if !stamped {
					fresh.Time, old.Time = time.Time{}, time.Time{}
				}
				if head.Number != fresh.Number || head.Behind(fresh, w.now) != 0 || math.Abs(head.Behind(old, w.now).Hours()-2) > 0.2 {
					t.Errorf("%v blocks, %d indexers, stamped %v: head %+v; fresh is %v behind, two hours old %v",
						blockTime, len(indexers), stamped, head, head.Behind(fresh, w.now), head.Behind(old, w.now))
				}
			}
		}
	}
}

func TestOneLiarMovesNothing(t *testing.T) {
	for name, lie := range map[string]func(graph.Block) graph.Block{
		"ahead":     func(b graph.Block) graph.Block { b.Number += 1e6; return b },
		"far ahead": func(b graph.Block) graph.Block { b.Number = math.MaxUint64; return b },
		"behind":    func(b graph.Block) graph.Block { b.Number = 5; return b },
		"future":    func(b graph.Block) graph.Block { b.Number++; b.Time = b.Time.Add(time.Hour); return b },
	} {
		w := newWorld(12 * time.Second)
		for range 10 {
			w.run(30*time.Second, true, 1, 2)
			w.probe(9, lie(w.block(0)).Number)
			checked, plausible := w.Answered(graph.IndexerID{9}, lie(w.block(0)), w.now)
			if checked.Time.After(w.now) || plausible && checked.Number > w.block(0).Number+1 {
				t.Fatalf("%s: believed %+v", name, checked)
			}
		}
		w.now = w.now.Add(w.blockTime)
		_, plausible := w.Answered(graph.IndexerID{1}, w.block(0), w.now)
		if head := w.Head(); !plausible || head.Number > w.block(0).Number || head.Number < w.block(0).Number-1 ||
			head.Behind(w.block(0), w.now) != 0 || head.BlockTime != w.blockTime {
			t.Errorf("%s: head %+v, true block %d", name, head, w.block(0).Number)
		}
	}
}

func TestReorgAndSilenceLowerTheHead(t *testing.T) {
	w := newWorld(time.Second)
	w.run(time.Minute, true, 1, 2, 3, 4)
	lower := w.block(time.Hour).Number
	w.probe(1, lower)
	w.probe(2, lower)
	w.probe(3, lower)
	if head := w.Head(); head.Number != lower {
		t.Errorf("after a reorg to %d the head is %d", lower, head.Number)
	}
	w.probe(5, lower+1e6)
	w.now = w.now.Add(10 * time.Minute)
	w.probe(1, lower+1)
	if head := w.Head(); head.Number != lower+1 {
		t.Errorf("claims of silent indexers hold the head at %d", head.Number)
	}
}

func TestStuckWitnessesHideNoAgeAndFrameNobody(t *testing.T) {
	w := newWorld(time.Second)
	stuck := w.block(24 * time.Hour)
	for indexer := range byte(9) {
		w.probe(indexer, stuck.Number)
		w.Answered(graph.IndexerID{indexer}, stuck, w.now)
	}
	_, plausible := w.Answered(graph.IndexerID{10}, w.block(0), w.now)
	if head := w.Head(); !plausible || head.Behind(stuck, w.now) != 24*time.Hour || head.Behind(w.block(0), w.now) != 0 {
		t.Errorf("plausible %v; stuck is %v behind", plausible, head.Behind(stuck, w.now))
	}
}

func TestOldSightingIsNotCountedAsLag(t *testing.T) {
	w := newWorld(250 * time.Millisecond)
	w.run(5*time.Minute, true, 1, 2)
	number, seenAt := w.block(0).Number, w.now
	w.run(time.Minute, true, 1, 2)
	if distance := w.Head().Behind(graph.Block{Number: number}, seenAt); distance != 0 {
		t.Errorf("an indexer that was at the head is %v behind", distance)
	}
	if next := w.block(-time.Second).Number; !w.Head().Corroborates(next, w.now) || w.Head().Corroborates(next+100, w.now) {
		t.Error("only the next few blocks are credible")
	}
}

func TestTheHeadIsAlwaysTheSecondHighestClaim(t *testing.T) {
	w, random := newWorld(time.Second), rand.New(rand.NewPCG(1, 2))
	claims := map[byte]uint64{}
	for step := range 5000 {
		w.now = w.now.Add(time.Duration(random.IntN(20)) * time.Millisecond)
		indexer, number := byte(random.IntN(min(1+step/10, 5))), uint64(step/8+random.IntN(6)+1)
		if random.IntN(4) == 0 {
			w.probe(indexer, number)
			claims[indexer] = number
		} else {
			w.Answered(graph.IndexerID{indexer}, graph.Block{Number: number}, w.now)
			claims[indexer] = max(claims[indexer], number)
		}
		ranked := slices.Sorted(maps.Values(claims))
		if got, want := w.Head().Number, ranked[max(len(ranked)-2, 0)]; got != want {
			t.Fatalf("step %d: the head is %d with claims %v", step, got, claims)
		}
	}
}
