package monotonic_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestPollsNeverGoBack(t *testing.T) {
	onFakeTime(t, lagging(0, 4*time.Second, 4*time.Second), func(t *testing.T, g *gatewaytest.Gateway) {
		twenty := func(key string) (blocks []uint64) {
			for turn := range 20 {
				takeTurns(g, turn+1)
				blocks = append(blocks, poll(t, g, as(key)...))
			}
			return blocks
		}
		if blocks := twenty(plainKey); stepsBack(blocks) < 8 {
			t.Errorf("want nine plain polls to go back, or one fewer by a cache hit: %v", blocks)
		}
		if blocks := twenty(devnet.APIKey); stepsBack(blocks) != 0 {
			t.Errorf("a monotonic key went back: %v", blocks)
		}
		wantLowered(t, g, 0)
	})
}

func TestQuorumsNeverGoBack(t *testing.T) {
	onFakeTime(t, lagging(0, 2*time.Second, 4*time.Second), func(t *testing.T, g *gatewaytest.Gateway) {
		var blocks []uint64
		pinned := 0
		for range 8 {
			blocks = append(blocks, poll(t, g))
			reply := g.Query(t, devnet.Query, "graph-quorum", "2")
			if blocks = append(blocks, reply.Answer(t).Block); reply.Header.Get("graph-pinned-block") != "" {
				pinned++
			}
		}
		if stepsBack(blocks) != 0 || pinned == 0 {
			t.Errorf("%d were pinned: %v", pinned, blocks)
		}
	})
}

func TestFloorIsOfOneKeyAndOfTheLatestBlock(t *testing.T) {
	onFakeTime(t, lagging(0, 5*time.Minute), func(t *testing.T, g *gatewaytest.Gateway) {
		seen, behind := poll(t, g), g.Net.Indexers()[1]
		g.Net.Indexers()[0].SetFault(devnet.Fault5xx)
		if got := poll(t, g, as(otherKey)...); got >= seen {
			t.Errorf("another key got block %d from an indexer short of %d", got, seen)
		}
		g.Query(t, fmt.Sprintf("{ _meta(block: {number: %d}) { deployment block { number } } }", seen-1000)).Answer(t)
		g.Post(t, fmt.Sprint("/api/deployments/id/", g.Net.Deployment(), "/indexers/id/", behind.ID()), devnet.Query).Answer(t)
		if reply := g.Query(t, devnet.Query); reply.Failure() == nil {
			t.Errorf("those answers moved the floor: %s", reply.Body)
		}
	})
}

func TestFloorThatNobodyHasGivesWayAtOnce(t *testing.T) {
	for name, setBack := range map[string]func(*gatewaytest.Gateway){
		"reorg":       func(g *gatewaytest.Gateway) { g.Net.Reorg(100) },
		"rewind":      func(g *gatewaytest.Gateway) { rewind(g, 2*time.Minute) },
		"long rewind": func(g *gatewaytest.Gateway) { rewind(g, 24*time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			onFakeTime(t, lagging(0, 0, 0, 0, 0), func(t *testing.T, g *gatewaytest.Gateway) {
				seen := poll(t, g)
				setBack(g)
				time.Sleep(2 * time.Second)
				before, _ := g.Net.Totals()
				reply := g.Query(t, devnet.Query)
				blocks := []uint64{reply.Answer(t).Block}
				time.Sleep(time.Second)
				if after, _ := g.Net.Totals(); len(reply.Receipts(t)) != after-before {
					t.Errorf("the client was told of %d of %d receipts", len(reply.Receipts(t)), after-before)
				}
				if blocks = append(blocks, poll(t, g), poll(t, g)); blocks[0] >= seen || stepsBack(blocks) != 0 {
					t.Errorf("after block %d came %v", seen, blocks)
				}
				wantLowered(t, g, 1)
			})
		})
	}
}

func TestFloorOutlastsAShortOutage(t *testing.T) {
	onFakeTime(t, lagging(0, 5*time.Minute), func(t *testing.T, g *gatewaytest.Gateway) {
		seen := poll(t, g)
		time.Sleep(time.Minute) // an idle key's patience does not run
		g.Net.Indexers()[0].SetFault(devnet.FaultDown)
		for start := time.Now(); ; time.Sleep(time.Second) {
			reply := g.Query(t, devnet.Query)
			failure, waited := reply.Failure(), time.Since(start)
			if failure == nil && waited >= 30*time.Second && reply.Answer(t).Block < seen {
				break
			}
			if failure == nil || !failure.Extensions.Retryable || waited > 33*time.Second {
				t.Fatalf("after %v: %s", waited, reply.Body)
			}
		}
		poll(t, g)
		wantLowered(t, g, 1)
	})
}

func TestClientsConditionsMoveNoFloor(t *testing.T) {
	onFakeTime(t, lagging(0, 5*time.Minute), func(t *testing.T, g *gatewaytest.Gateway) {
		seen := poll(t, g)
		refused := func(query string, headers ...string) {
			t.Helper()
			time.Sleep(2 * time.Second)
			if reply := g.Query(t, query, headers...); reply.Failure() == nil {
				t.Errorf("%s with %q got %s", query, headers, reply.Body)
			}
		}
		refused(devnet.Query, "graph-exclude-indexers", g.Net.Indexers()[0].ID().String())
		refused(devnet.Query, "graph-min-block", fmt.Sprint(seen+1000))
		rewind(g, 5*time.Minute)
		refused(devnet.Query, "graph-min-block", fmt.Sprint(seen-10))
		refused(fmt.Sprintf("{ _meta(block: {number_gte: %d}) { deployment } }", seen-10))
		wantLowered(t, g, 0)
	})
}

func TestEachVersionHasItsOwnFloor(t *testing.T) {
	onFakeTime(t, lagging(0, 0, 0), func(t *testing.T, g *gatewaytest.Gateway) {
		indexers, old := g.Net.Indexers(), g.Net.Deployment()
		newer := g.Net.PublishVersionOn(100*time.Second, indexers[0])
		time.Sleep(time.Minute)
		seen := g.Post(t, "/api/deployments/id/"+old.String(), devnet.Query).Answer(t).Block

		// The new version fails its trial, and the old one's fastest indexer has fallen behind.
		indexers[0].SetFault(devnet.Fault5xx)
		indexers[1].SetLagOn(old, 20*time.Second)
		if got := poll(t, g); got < seen {
			t.Errorf("the old version went from block %d to %d", seen, got)
		}

		indexers[0].SetFault(devnet.FaultNone)
		time.Sleep(time.Minute)
		if reply := g.Query(t, devnet.Query); reply.Header.Get("graph-deployment") != newer.String() || reply.Answer(t).Block >= seen {
			t.Errorf("the old version's floor held back the new one: %s", reply.Body)
		}
		wantLowered(t, g, 0)
	})
}

func TestIndexersThatNameNoBlockGoByTheirStatus(t *testing.T) {
	options := lagging(0, 0, 2*time.Minute)
	options.Indexers[1].NoIndexedHeader, options.Indexers[2].NoIndexedHeader = true, true
	onFakeTime(t, options, func(t *testing.T, g *gatewaytest.Gateway) {
		time.Sleep(10 * time.Second)
		blocks := []uint64{poll(t, g, "graph-prefer-indexers", g.Net.Indexers()[0].ID().String())}
		g.Net.Indexers()[0].SetFault(devnet.FaultDown)
		for range 10 {
			blocks = append(blocks, poll(t, g, "graph-prefer-indexers", g.Net.Indexers()[2].ID().String()))
		}
		if stepsBack(blocks) != 0 {
			t.Errorf("got %v", blocks)
		}
	})
}

// share returns how many of a minute's queries, four a second, an indexer answers.
func share(t *testing.T, g *gatewaytest.Gateway, indexer *devnet.Indexer) (answered int, blocks []uint64) {
	for range 240 {
		time.Sleep(250 * time.Millisecond)
		reply := g.Query(t, devnet.Query)
		if blocks = append(blocks, reply.Answer(t).Block); reply.Header.Get("graph-indexer") == indexer.ID().String() {
			answered++
		}
	}
	return answered, blocks
}

func TestClaimsAheadOfTheChainCaptureNoKey(t *testing.T) {
	onFakeTime(t, lagging(0, 0, 0, -2*time.Second), func(t *testing.T, g *gatewaytest.Gateway) {
		hostile := g.Net.Indexers()[3]
		time.Sleep(5 * time.Second)
		if claimed := poll(t, g, "graph-prefer-indexers", hostile.ID().String()); claimed <= g.Net.Head().Number {
			t.Fatalf("block %d is not ahead of the chain", claimed)
		}
		if answered, blocks := share(t, g, hostile); answered == 0 || answered > 50 || stepsBack(blocks) != 0 {
			t.Errorf("the slowest indexer answered %d of 240, and %d went back", answered, stepsBack(blocks))
		}
	})
}

func TestLeaderThatIsNeededStays(t *testing.T) {
	onFakeTime(t, lagging(0, 25*time.Second), func(t *testing.T, g *gatewaytest.Gateway) {
		if answered, blocks := share(t, g, g.Net.Indexers()[0]); answered != 240 || stepsBack(blocks) != 0 {
			t.Errorf("it answered %d of 240, and %d went back", answered, stepsBack(blocks))
		}
		if g.Stop(); strings.Count(g.Log(), "excluded by the request") > 1 {
			t.Error("more than one search did without it")
		}
	})
}

func TestWildClaimRaisesNoFloor(t *testing.T) {
	onFakeTime(t, lagging(0, 0), func(t *testing.T, g *gatewaytest.Gateway) {
		liar := g.Net.Indexers()[0]
		poll(t, g)
		liar.SetFault(devnet.FaultFalseHead)
		poll(t, g)
		liar.SetFault(devnet.FaultDown)
		poll(t, g)
		wantLowered(t, g, 0)
	})
}

func TestBrowserKeepsNoCopy(t *testing.T) {
	onFakeTime(t, lagging(0, 0), func(t *testing.T, g *gatewaytest.Gateway) {
		reply := g.Do(t, http.MethodGet, gatewaytest.SubgraphPath(g.Net)+"?query="+url.QueryEscape(devnet.Query), "")
		if reply.Answer(t); reply.Header.Get("graph-cache") != "" && reply.Header.Get("Cache-Control") != "private, max-age=0" {
			t.Errorf("got %v", reply.Header)
		}
	})
}
