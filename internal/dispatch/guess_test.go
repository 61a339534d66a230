package dispatch_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

// These tests are of estimates that must neither refuse nor delay a query.

func TestPassingErrorIsNoFailure(t *testing.T) {
	withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultPassingError)
		if serve(t, g, 70*time.Second); status(t, g).Indexers[0].Status != standing.StatusActive {
			t.Errorf("got %+v", status(t, g).Indexers[0])
		}
	})
}

func TestFailedCopyStillAnswersWhatItCan(t *testing.T) {
	ownAndPaid(t, devnet.Options{Indexers: equals(1)}, func(t *testing.T, g *gatewaytest.Gateway) {
		old := g.Net.Head().Number - 10
		g.Net.Indexers()[0].SetFault(devnet.FaultFailed)
		time.Sleep(2 * time.Minute)
		for range 100 {
			if failure := g.Post(t, aliasPath, "{ tokens { id } }").Failure(); failure != nil && failure.Extensions.Retryable {
				t.Fatalf("got %+v", failure)
			}
		}
		if count, _ := g.Net.Totals(); count > 5 {
			t.Errorf("%d receipts for the same refusal", count)
		}
		wantBody(t, g.Post(t, aliasPath, "{_meta{hasIndexingErrors}}"), `{"data":{"_meta":{"hasIndexingErrors":true}}}`)
		g.Post(t, aliasPath, atBlock("number", old)).Answer(t)
	})
}

func TestOwnNodeWithNonFatalErrorsIsHeardOut(t *testing.T) {
	withNodes(t, devnet.Options{Indexers: equals(1)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultNonFatal)
		time.Sleep(2 * time.Minute)
		wantBody(t, g.Post(t, aliasPath, "{tokens(skip:99,subgraphError:allow){id}}"), `{"data":{"tokens":[]},"errors":[{"message":"indexing_error"}]}`)
		wantBody(t, g.Post(t, aliasPath, "{tokens{id}}"), `{"errors":[{"message":"indexing_error"}]}`)
		if pair := deploymentStatus(t, g, g.Net.Deployment()).Indexers[0]; !pair.Status.Usable() {
			t.Errorf("got %+v", pair)
		}
	})
}

func TestBlocksOfABurstAreServedAtOnce(t *testing.T) {
	for _, burst := range []int{3, 8, 500} {
		t.Run(fmt.Sprint(burst), func(t *testing.T) {
			ownAndPaid(t, devnet.Options{Indexers: equals(3), BlockTime: 11 * time.Second}, func(t *testing.T, g *gatewaytest.Gateway) {
				time.Sleep(3 * time.Minute)
				for range 10 { // a block that is further ahead must not stand in the way
					g.Post(t, aliasPath, atBlock("number_gte", g.Net.Head().Number+1000))
				}
				g.Net.Mine(burst)
				reply, took := timed(func() gatewaytest.Reply { return g.Post(t, aliasPath, atBlock("number_gte", g.Net.Head().Number)) })
				if reply.Answer(t); took > 50*time.Millisecond {
					t.Errorf("took %v", took)
				}
			})
		})
	}
}

func TestQueriesDoNotDependOnTheStatusRoute(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.FaultSlowStatus, devnet.FaultNoStatus} {
		t.Run(string(fault), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: equals(1)})
				network.Indexers()[0].SetFault(fault)
				g := launch(t, network, nil)
				if serve(t, g, 3*time.Minute); status(t, g).Indexers[0].Status != standing.StatusActive {
					t.Errorf("got %+v", status(t, g).Indexers[0])
				}
			})
		})
	}
}

func TestOnlyNodeIsServedWithinTwoSecondsOfItsReturn(t *testing.T) {
	for fault, outage := range map[devnet.Fault]time.Duration{devnet.FaultDown: 80 * time.Second, devnet.FaultNoDatabase: 15 * time.Second} {
		t.Run(string(fault), func(t *testing.T) {
			ownAndPaid(t, devnet.Options{Indexers: equals(1)}, func(t *testing.T, g *gatewaytest.Gateway) {
				time.Sleep(20 * time.Second)
				g.Net.Indexers()[0].SetFault(fault)
				for end := time.Now().Add(outage); time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
					wantRefusal(t, g.Post(t, aliasPath, devnet.Query), true)
				}
				g.Net.Indexers()[0].SetFault(devnet.FaultNone)
				time.Sleep(2 * time.Second)
				for range 20 {
					g.Post(t, aliasPath, devnet.Query).Answer(t)
				}
			})
		})
	}
}

func TestIdleChainIsServedOnceItResumes(t *testing.T) {
	ownAndPaid(t, devnet.Options{Indexers: equals(2)}, func(t *testing.T, g *gatewaytest.Gateway) {
		ask := func() gatewaytest.Reply { return g.Post(t, aliasPath, devnet.Query, "graph-max-seconds-behind", "30") }
		g.Net.SetIdle(true)
		time.Sleep(5 * time.Minute)
		wantRefusal(t, ask(), true, "Unavailable(too far behind)", "the freshest is 30", "graph-max-seconds-behind is 30")
		g.Net.SetIdle(false)
		g.Net.Mine(1)
		ask().Answer(t)
	})
}

func TestIdleChainCostsNoMoreThanABusyOne(t *testing.T) {
	withEquals(t, 10, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.SetIdle(true)
		time.Sleep(2 * time.Hour)
		if count := asked(g, func() { serve(t, g, 10*time.Second) }); count > 3*40 {
			t.Errorf("%d requests for 40 queries", count)
		}
	})
}

func TestReorgDuringAQueryIsAskedOnceMore(t *testing.T) {
	ownAndPaid(t, devnet.Options{Indexers: equals(1)}, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].ReorgDuringQueries(1)
		g.Post(t, aliasPath, devnet.Query).Answer(t)
		g.Net.Indexers()[0].ReorgDuringQueries(5)
		if count := asked(g, func() { wantRefusal(t, g.Post(t, aliasPath, devnet.Query), true, "reorganized") }); count != 2 {
			t.Errorf("asked %d times", count)
		}
	})
}

func TestLastResortsAreSpaced(t *testing.T) {
	specs := equals(10)
	for i := range specs {
		specs[i].History, specs[i].Lag = 100, 10*time.Minute
	}
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		head := g.Net.Head().Number
		for name, ask := range map[string]func(n uint64) gatewaytest.Reply{
			"too new": func(n uint64) gatewaytest.Reply { return g.Query(t, atBlock("number", head+500+n)) },
			"pruned":  func(n uint64) gatewaytest.Reply { return g.Query(t, atBlock("number", head-5000-n)) },
			"too stale": func(n uint64) gatewaytest.Reply {
				return g.Query(t, atBlock("number_gte", n), "graph-max-seconds-behind", "30")
			},
		} {
			count := asked(g, func() {
				for n := range uint64(200) {
					if reply := ask(n); reply.Failure() == nil {
						t.Fatalf("%s: got %s", name, reply.Body)
					}
					time.Sleep(50 * time.Millisecond)
				}
			})
			if count == 0 || count > 45 {
				t.Errorf("%s: %d requests for 200 queries in ten seconds", name, count)
			}
		}
		wantSpotlessRecords(t, g)
	})
}

func TestPreferredIndexersGoFirstAndFailoverStays(t *testing.T) {
	withEquals(t, 6, func(t *testing.T, g *gatewaytest.Gateway) {
		slowest := g.Net.Indexers()[5]
		ask := func() gatewaytest.Reply {
			return g.Query(t, devnet.Query, "graph-prefer-indexers", slowest.ID().String())
		}
		for range 5 {
			if reply := ask(); reply.Header.Get("graph-indexer") != slowest.ID().String() || len(reply.Receipts(t)) != 1 {
				t.Errorf("got %v", reply.Header)
			}
		}
		slowest.SetFault(devnet.Fault5xx)
		ask().Answer(t)
		wantRefusal(t, g.Query(t, devnet.Query, "graph-prefer-indexers", "nobody"), false, "graph-prefer-indexers must list addresses")
	})
}
