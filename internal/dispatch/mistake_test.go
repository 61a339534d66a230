package dispatch_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// These tests are of clients' mistakes, which cost one round and change nothing.

const (
	tooMany     = "{ tokens(first: 5000) { id } }"
	tooManySays = "The `first` argument must be between 0 and 1000, but is 5000"
)

// mistakes returns queries that no indexer answers, different for each n.
func mistakes(n int) map[string]string {
	return map[string]string{
		"first":        fmt.Sprintf("{ tokens(first: %d) { id } }", 2000+n),
		"nul":          fmt.Sprintf(`{ tokens(where: {symbol: "%d\u0000"}) { id } }`, n),
		"unknown hash": fmt.Sprintf(`{ tokens(block: {hash: "0x%064x"}) { id } }`, n),
		"far ahead":    atBlock("number", uint64(2e9-n)),
	}
}

func TestMistakesDoNotStandInTheWayOfAGoodQuery(t *testing.T) {
	withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
		for n := range 150 {
			for _, query := range mistakes(n) {
				wantRefusal(t, g.Query(t, query), false)
			}
		}
		g.Query(t, devnet.Query).Answer(t)
		wantSpotlessRecords(t, g)
		if all := metrics(t, g); !strings.Contains(all, "gw_client_query_err 600\n") || !strings.Contains(all, "gw_client_query_mistakes_total 600\n") {
			t.Errorf("metrics:\n%s", all)
		}
	})
}

func TestMistakeCostsOneRound(t *testing.T) {
	for _, fanout := range []string{"parallel", "hedged"} {
		t.Run(fanout, func(t *testing.T) {
			edit := func(s gatewaytest.Settings) { s["fanout"] = fanout }
			onFakeTime(t, devnet.Options{Indexers: equals(10)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
				for name, query := range mistakes(0) {
					if count := asked(g, func() { wantRefusal(t, g.Query(t, query), false) }); count > 3 {
						t.Errorf("%s: %d requests", name, count)
					}
				}
				repeat := func() {
					for range 100 {
						wantRefusal(t, g.Query(t, tooMany), false, tooManySays)
					}
				}
				if count := asked(g, repeat); count > 20 {
					t.Errorf("%d requests for the same mistake a hundred times", count)
				}
				wantSpotlessRecords(t, g)
			})
		})
	}
}

func TestOneIndexersLimitDoesNotEndTheSearch(t *testing.T) {
	specs := equals(2)
	specs[1].MaxFirst = 5000
	onFakeTime(t, devnet.Options{Indexers: specs}, func(s gatewaytest.Settings) { s["fanout"] = "hedged" }, func(t *testing.T, g *gatewaytest.Gateway) {
		for range 20 {
			if reply := g.Query(t, tooMany); reply.Failure() != nil {
				t.Fatalf("got %s", reply.Body)
			}
		}
	})
}

func TestOwnNodesReplyToAMistakeAsItIs(t *testing.T) {
	withOwn(t, true, func(t *testing.T, g *gatewaytest.Gateway) {
		for range 60 {
			wantBody(t, g.Query(t, tooMany), `{"errors":[{"message":"`+tooManySays+`"}]}`)
			wantBody(t, g.Query(t, "{tokens(first:1)}"), "{}")
		}
		g.Query(t, devnet.Query).Answer(t)
		if count, _ := g.Net.Totals(); count != 0 {
			t.Errorf("%d receipts", count)
		}
		wantSpotlessRecords(t, g)
	})
}

func TestBlockErrorsGiveTheFigures(t *testing.T) {
	specs := equals(2)
	specs[0].History, specs[1].History = 100, 100
	ownAndPaid(t, devnet.Options{Indexers: specs}, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.SetIdle(true)
		head, earliest := g.Net.Head().Number, g.Net.Indexers()[0].Earliest(g.Net.Deployment()).Number
		wantRefusal(t, g.Post(t, aliasPath, atBlock("number", head-5000)), false, fmt.Sprint(head-5000), fmt.Sprint(earliest))
		wantRefusal(t, g.Post(t, aliasPath, atBlock("number", head+100)), true, fmt.Sprint(head+100), fmt.Sprint(head))
		wantRefusal(t, g.Post(t, aliasPath, mistakes(0)["unknown hash"]), false, "no block with that hash found")
	})
}

func TestSlowQueryDoesNotVisitEveryIndexer(t *testing.T) {
	for _, fanout := range []string{"parallel", "hedged"} {
		for _, takes := range []time.Duration{4 * time.Second, 19 * time.Second} {
			t.Run(fmt.Sprint(fanout, takes), func(t *testing.T) {
				edit := func(s gatewaytest.Settings) { s["fanout"] = fanout }
				onFakeTime(t, devnet.Options{Indexers: equals(10)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
					serve(t, g, 30*time.Second)
					for _, indexer := range g.Net.Indexers() {
						indexer.SetLatency(takes)
					}
					if count := asked(g, func() { g.Query(t, devnet.Query).Answer(t) }); count > 6 {
						t.Errorf("%d requests", count)
					}
				})
			})
		}
	}
}

func TestErrorThatEveryCopyHasDoesNotVisitEveryIndexer(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.FaultNonFatal, devnet.FaultFailed} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 10, func(t *testing.T, g *gatewaytest.Gateway) {
				setFault(g.Net.Indexers(), fault)
				time.Sleep(time.Minute)
				if count := asked(g, func() { wantRefusal(t, g.Query(t, devnet.Query), false, "indexing_error") }); count > 6 {
					t.Errorf("%d requests", count)
				}
			})
		})
	}
}
