package dispatch_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestStaleConnectionCostsNoScoreAndNoFee(t *testing.T) {
	withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, 5*time.Second)
		g.Net.Indexers()[0].DropQueries(1)
		reply := g.Query(t, devnet.Query)
		if paid := reply.Receipts(t); reply.Answer(t).Block == 0 || len(paid) != 2 || paid[1].Value != paid[0].Value {
			t.Errorf("paid %v", paid)
		}
		wantSpotlessRecords(t, g)
	})
}

func TestMishapsThatKeepHappeningAreFailures(t *testing.T) {
	withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
		for range 30 {
			g.Net.Indexers()[0].ReorgDuringQueries(1)
			g.Query(t, devnet.Query).Answer(t)
		}
		if pair := status(t, g).Indexers[0]; pair.SuccessRate > 0.8 {
			t.Errorf("got %+v", pair)
		}
	})
}

func TestLargeAnswersAtOnceAreServedOrRetryable(t *testing.T) {
	specs := equals(1)
	specs[0].Chunked = true
	onFakeTime(t, devnet.Options{Indexers: specs, AnswerBytes: 8 << 20}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		var clients sync.WaitGroup
		for range 16 {
			clients.Go(func() {
				if reply := g.Query(t, devnet.Query); len(reply.Body) < 8<<20 {
					t.Errorf("got %s", reply.Body)
				}
			})
		}
		clients.Wait()
		wantSpotlessRecords(t, g)
	})
}

func TestPaymentRefusalsAreExplained(t *testing.T) {
	for fault, remedy := range map[devnet.Fault]string{
		devnet.FaultNoEscrow:         "probably our escrow",
		devnet.FaultWrongPayer:       "receipts.payer",
		devnet.FaultWrongDataService: "subgraph_service",
		devnet.FaultClockSkew:        "time is synchronized",
		devnet.FaultValueLimit:       "query_fees_target",
	} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
				g.Net.Indexers()[0].SetFault(fault)
				serve(t, g, time.Second)
				all := metrics(t, g)
				if g.Stop(); strings.Count(g.Log(), remedy) != 1 || !strings.Contains(all, `{reason="payment_refused"} 1`+"\n") ||
					!strings.Contains(all, "gw_payment_refusals_total 1\n") {
					t.Errorf("log:\n%s\nmetrics:\n%s", g.Log(), all)
				}
			})
		})
	}
}

func TestRetryAfterIsHonoured(t *testing.T) {
	ownAndPaid(t, devnet.Options{Indexers: equals(1)}, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultRateLimited)
		wantRefusal(t, g.Post(t, aliasPath, devnet.Query), true, "429")
		g.Net.Indexers()[0].SetFault(devnet.FaultNone)
		for range 59 {
			time.Sleep(time.Second)
			wantRefusal(t, g.Post(t, aliasPath, devnet.Query), true, "backing off after BadResponse(429)")
		}
		time.Sleep(time.Second)
		g.Post(t, aliasPath, devnet.Query).Answer(t)
	})
}

func TestFailuresThatAllShareShowInTheStatus(t *testing.T) {
	for fault, reason := range map[devnet.Fault]graph.Reason{
		devnet.FaultBadRequest: graph.ReasonBadStatus, devnet.FaultJunk: graph.ReasonBadResponse, devnet.FaultStoreError: graph.ReasonUnattestable,
	} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 5, func(t *testing.T, g *gatewaytest.Gateway) {
				setFault(g.Net.Indexers(), fault)
				for range 20 {
					wantRefusal(t, g.Query(t, devnet.Query), true)
				}
				for _, pair := range status(t, g).Indexers {
					if pair.Status != standing.StatusUnhealthy || pair.Reason != reason || pair.SuccessRate > 0.5 {
						t.Errorf("got %+v", pair)
					}
				}
			})
		})
	}
}
