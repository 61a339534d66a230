package dispatch_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func atBlock(constraint string, number uint64) string {
	return fmt.Sprintf("{ _meta(block: {%s: %d}) { deployment block { number } } }", constraint, number)
}

func TestStaleAnswerWaitsForAFresherOne(t *testing.T) {
	withEquals(t, 4, func(t *testing.T, g *gatewaytest.Gateway) {
		indexers := g.Net.Indexers()
		serve(t, g, 10*time.Second)
		setFault(indexers[:3], devnet.FaultStaleAnswers)
		indexers[3].SetFault(devnet.FaultSlow)
		if reply := g.Query(t, devnet.Query); reply.Header.Get("graph-indexer") != indexers[3].ID().String() {
			t.Errorf("answered by %s, %s s behind", reply.Header.Get("graph-indexer"), reply.Header.Get("graph-seconds-behind"))
		}
		indexers[3].SetFault(devnet.Fault5xx)
		reply := g.Query(t, devnet.Query)
		reply.Answer(t)
		if behind, _ := strconv.Atoi(reply.Header.Get("graph-seconds-behind")); behind < 86000 || behind > 86500 {
			t.Errorf("with nobody fresher, want the day-old answer; got %d s behind", behind)
		}
		if failure := g.Query(t, devnet.Query, "graph-max-seconds-behind", "3600").Failure(); failure == nil ||
			strings.Count(failure.Message, "Unavailable(too far behind)") != 3 {
			t.Errorf("got %+v", failure)
		}
	})
}

func TestFreshestOfTheStaleIsAskedOnce(t *testing.T) {
	specs := equals(3)
	specs[0].Lag, specs[1].Lag, specs[2].Lag = 24*time.Hour, 5*time.Hour, time.Hour
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		if reply := g.Query(t, devnet.Query); reply.Header.Get("graph-indexer") != g.Net.Indexers()[2].ID().String() || len(reply.Receipts(t)) != 1 {
			t.Errorf("got %v", reply.Header)
		}
	})
}

func TestLagIsSeenWithoutTheIndexedHeader(t *testing.T) {
	for _, blockTime := range []time.Duration{250 * time.Millisecond, 12 * time.Second, 10 * time.Minute} {
		t.Run(blockTime.String(), func(t *testing.T) {
			specs := equals(2)
			specs[0].NoIndexedHeader, specs[1].NoIndexedHeader, specs[0].Lag = true, true, 3*time.Hour
			onFakeTime(t, devnet.Options{Indexers: specs, BlockTime: blockTime}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
				time.Sleep(time.Minute + 2*blockTime)
				reply := g.Query(t, devnet.Query)
				if reply.Answer(t).Block+1 < g.Net.Head().Number || len(reply.Receipts(t)) != 1 || reply.Header.Get("graph-indexed") != "" {
					t.Errorf("got %v: %s", reply.Header, reply.Body)
				}
			})
		})
	}
}

func TestFalseHeadIsNotPassedOn(t *testing.T) {
	withEquals(t, 4, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, 5*time.Second)
		liar := g.Net.Indexers()[0]
		liar.SetFault(devnet.FaultFalseHead)
		load(t, g, time.Second, 2*time.Minute, func(reply gatewaytest.Reply) {
			if reply.Answer(t); reply.Header.Get("graph-indexer") == liar.ID().String() || reply.Header.Get("graph-seconds-behind") != "0" {
				t.Errorf("got %v", reply.Header)
			}
		})
		if head := status(t, g).Head; head > g.Net.Head().Number {
			t.Errorf("head %d is ahead of the chain", head)
		}
	})
}

func TestBlockConstraintsChooseIndexers(t *testing.T) {
	specs := equals(3)
	specs[0].Lag, specs[1].History = 10*time.Minute, 100
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		lagging, pruned, head := g.Net.Indexers()[0], g.Net.Indexers()[1], g.Net.Head().Number
		fragment := "query($n: Int = %d) @x { ...F } fragment F on Query { _meta(block: {number_gte: $n}) { deployment block { number } } }"
		for query, spared := range map[string]*devnet.Indexer{
			atBlock("number", head-5):     lagging,
			fmt.Sprintf(fragment, head-5): lagging,
			atBlock("number", head-5000):  pruned,
		} {
			before := receipts(spared)
			reply := g.Query(t, query)
			if time.Sleep(time.Second); reply.Failure() != nil || receipts(spared) != before {
				t.Errorf("%s: %s was asked, or the query failed: %s", query, spared.Name(), reply.Body)
			}
		}
		before, _ := g.Net.Totals()
		early, far := g.Query(t, atBlock("number", 5)).Failure(), g.Query(t, atBlock("number", head+1000)).Failure()
		if after, _ := g.Net.Totals(); after != before+3 ||
			early.Message != "bad query: bad query: requested block 5, before minimum `startBlock` of manifest 1000" ||
			strings.Count(far.Message, fmt.Sprintf("Unavailable(missing block: %d, latest: ", head+1000)) != 3 {
			t.Errorf("%d receipts; %s; %s", after-before, early.Message, far.Message)
		}
	})
}

func TestBlockJustAheadIsWaitedFor(t *testing.T) {
	for blockTime, ahead := range map[time.Duration]uint64{250 * time.Millisecond: 12, time.Second: 3, 12 * time.Second: 1} {
		t.Run(blockTime.String(), func(t *testing.T) {
			onFakeTime(t, devnet.Options{Indexers: equals(10), BlockTime: blockTime}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
				serve(t, g, 49*time.Second)
				for _, ask := range []func(uint64) gatewaytest.Reply{
					func(n uint64) gatewaytest.Reply { return g.Query(t, atBlock("number", n)) },
					func(n uint64) gatewaytest.Reply { return g.Query(t, atBlock("number_gte", n)) },
					func(n uint64) gatewaytest.Reply { return g.Query(t, devnet.Query, "graph-min-block", fmt.Sprint(n)) },
				} {
					wanted := g.Net.Head().Number + ahead
					if got := ask(wanted).Answer(t).Block; got < wanted {
						t.Errorf("got block %d, want %d", got, wanted)
					}
				}
				wantSpotlessRecords(t, g)
			})
		})
	}
}

func TestMinBlockKeepsTimeFromGoingBack(t *testing.T) {
	specs := equals(3)
	specs[0].Lag = 5 * time.Second
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		for range 20 {
			seen := g.Net.Head().Number
			if got := g.Query(t, devnet.Query, "graph-min-block", fmt.Sprint(seen)).Answer(t).Block; got < seen {
				t.Fatalf("went back from %d to %d", seen, got)
			}
			time.Sleep(700 * time.Millisecond)
		}
	})
}

func TestExcludedIndexersAreNotAskedAndFailoverStays(t *testing.T) {
	withEquals(t, 6, func(t *testing.T, g *gatewaytest.Gateway) {
		indexers := g.Net.Indexers()
		setFault(indexers[2:5], devnet.Fault5xx)
		g.Query(t, devnet.Query, "graph-exclude-indexers", indexers[0].ID().String()+", "+indexers[1].ID().String()).Answer(t)
		if asked := receipts(indexers[0]) + receipts(indexers[1]); asked != 0 {
			t.Errorf("asked %d times", asked)
		}
	})
}

func TestMinBlockWorksWithoutTheIndexedHeader(t *testing.T) {
	specs := equals(1)
	specs[0].NoIndexedHeader = true
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		time.Sleep(10 * time.Second)
		wanted := g.Net.Head().Number
		if got := g.Query(t, devnet.Query, "graph-min-block", fmt.Sprint(wanted)).Answer(t).Block; got < wanted {
			t.Errorf("got block %d, want %d", got, wanted)
		}
	})
}

func TestHedgeIsNeverMuchStalerThanTheLateAttempt(t *testing.T) {
	specs := equals(2)
	specs[1].Lag = 20 * time.Minute
	edit := func(s gatewaytest.Settings) { s["fanout"] = "hedged" }
	onFakeTime(t, devnet.Options{Indexers: specs}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, 5*time.Second)
		g.Net.Indexers()[0].SetLatency(200 * time.Millisecond)
		if reply := g.Query(t, devnet.Query); len(reply.Receipts(t)) != 1 || reply.Header.Get("graph-seconds-behind") != "0" {
			t.Errorf("got %v", reply.Header)
		}
	})
}
