package dispatch_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/testkit/gatewaytest"
)

func status(t *testing.T, g *gatewaytest.Gateway) dispatch.TargetStatus {
	return statusAt(t, g, gatewaytest.SubgraphPath(g.Net))
}

func deploymentStatus(t *testing.T, g *gatewaytest.Gateway, id graph.DeploymentID) dispatch.TargetStatus {
	return statusAt(t, g, "/api/deployments/id/"+id.String())
}

func statusAt(t *testing.T, g *gatewaytest.Gateway, path string) (status dispatch.TargetStatus) {
	if reply := g.Do(t, http.MethodGet, path+"/status", ""); json.Unmarshal(reply.Body, &status) != nil || len(status.Indexers) == 0 {
		t.Fatalf("status: %s", reply.Body)
	}
	return status
}

func wantSpotlessRecords(t *testing.T, g *gatewaytest.Gateway) {
	t.Helper()
	time.Sleep(25 * time.Second) // past every attempt's end
	for _, pair := range status(t, g).Indexers {
		if pair.SuccessRate < 0.989 || !pair.Status.Usable() {
			t.Errorf("an indexer was blamed: %+v", pair)
		}
	}
}

func TestUnverifiedAnswersNeverReachTheClient(t *testing.T) {
	for fault, want := range map[devnet.Fault]string{
		devnet.FaultForged:        "BadResponse(bad attestation: recovered signer is not expected)",
		devnet.FaultAltered:       "BadResponse(bad attestation: invalid response hash)",
		devnet.FaultNoAttestation: "BadResponse(no attestation)",
		devnet.Fault5xx:           "BadResponse(502)",
		devnet.FaultDown:          "BadResponse(failed to connect)",
		devnet.FaultNoEscrow:      "BadResponse(402)",
		devnet.FaultHang:          "Timeout",
	} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
				only := g.Net.Indexers()[0]
				only.SetFault(fault)
				time.Sleep(time.Second)
				failure := g.Query(t, devnet.Query).Failure()
				if failure == nil || failure.Message != fmt.Sprintf("bad indexers: {%s: %s}", only.ID(), want) ||
					failure.Extensions.Code != "BAD_INDEXERS" || !failure.Extensions.Retryable || failure.Extensions.Indexers[0].Detail != want {
					t.Errorf("got %+v", failure)
				}
			})
		})
	}
}

func TestAttestedErrorIsAnAnswer(t *testing.T) {
	withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
		reply := g.Query(t, "{ noSuchField }")
		if reply.Failure() != nil || !strings.Contains(string(reply.Body), "noSuchField") || reply.Header.Get("graph-attestation") == "" {
			t.Errorf("got %s", reply.Body)
		}
	})
}

// Hanging indexers look like a slow query, so the last four are tried only after a time-out.
func TestTheOneGoodIndexerIsFound(t *testing.T) {
	for fault, within := range map[devnet.Fault]time.Duration{devnet.Fault5xx: time.Second, devnet.FaultHang: 22 * time.Second} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 10, func(t *testing.T, g *gatewaytest.Gateway) {
				serve(t, g, time.Minute)
				setFault(g.Net.Indexers()[:9], fault)
				reply, took := timed(func() gatewaytest.Reply { return g.Query(t, devnet.Query) })
				if reply.Answer(t); took > within {
					t.Errorf("took %v", took)
				}
			})
		})
	}
}

func TestSlowQueryIsLeftToFinishWithThreeLiveAtMost(t *testing.T) {
	withEquals(t, 10, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, time.Minute)
		for _, indexer := range g.Net.Indexers() {
			indexer.SetLatency(15 * time.Second)
		}
		const id = "slow"
		reply, took := timed(func() gatewaytest.Reply { return g.Query(t, devnet.Query, "cf-ray", id) })
		if reply.Answer(t); took != 15*time.Second {
			t.Errorf("took %v", took)
		}
		wantSpotlessRecords(t, g)
		trace := g.App.Dispatcher().Traces(dispatch.Selection{ID: id, Limit: 1})[0]
		most := 0
		for _, a := range trace.Attempts {
			live := 0
			for _, b := range trace.Attempts {
				if b.StartMs <= a.StartMs && a.StartMs < b.StartMs+b.TookMs-0.001 {
					live++
				}
			}
			most = max(most, live)
		}
		if most != 3 || len(trace.Attempts) != 6 {
			t.Errorf("%d live at once: %+v", most, trace)
		}
	})
}

func TestSearchEndsAtTheFeeLimit(t *testing.T) {
	edit := func(s gatewaytest.Settings) { s["limits"] = map[string]int{"max_budgets_per_query": 2} }
	onFakeTime(t, devnet.Options{Indexers: equals(10)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		setFault(g.Net.Indexers(), devnet.Fault5xx)
		failure := g.Query(t, devnet.Query).Failure()
		if count, paid := g.Net.Totals(); paid.Cmp(budget.Mul(2)) > 0 || count < 6 || !strings.Contains(failure.Message, "fees have reached their limit") {
			t.Errorf("paid %v in %d receipts: %s", paid, count, failure.Message)
		}
	})
}

func TestFailingIndexerStopsBeingPaidAndRecovers(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.Fault5xx, devnet.FaultHang, devnet.FaultForged, devnet.FaultStoreError, devnet.FaultNoEscrow} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
				best := g.Net.Indexers()[0]
				serve(t, g, 10*time.Second)
				best.SetFault(fault)
				serve(t, g, 30*time.Second)
				before := receipts(best)
				if serve(t, g, time.Minute); receipts(best)-before > 4 {
					t.Errorf("paid %d times in a minute of failing", receipts(best)-before)
				}
				best.SetFault(devnet.FaultNone)
				serve(t, g, 50*time.Second)
				before = receipts(best)
				if serve(t, g, 10*time.Second); receipts(best)-before != 40 {
					t.Errorf("asked for %d of 40 queries, a minute after recovering", receipts(best)-before)
				}
			})
		})
	}
}

func TestLoneIndexerIsNotPaidWithoutEnd(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.Fault5xx, devnet.FaultStoreError} {
		t.Run(string(fault), func(t *testing.T) {
			withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
				only := g.Net.Indexers()[0]
				only.SetFault(fault)
				if load(t, g, 50*time.Millisecond, 20*time.Second, func(gatewaytest.Reply) {}); receipts(only) > 60 {
					t.Errorf("paid for %d of 400 queries", receipts(only))
				}
				only.SetFault(devnet.FaultNone)
				time.Sleep(2 * time.Second)
				serve(t, g, time.Second)
			})
		})
	}
}

func TestIndexersThatFailAlikeAreNotPaidWithoutEnd(t *testing.T) {
	withEquals(t, 2, func(t *testing.T, g *gatewaytest.Gateway) {
		setFault(g.Net.Indexers(), devnet.FaultStoreError)
		load(t, g, 10*time.Millisecond, 6*time.Second, func(gatewaytest.Reply) {})
		before, _ := g.Net.Totals()
		load(t, g, 100*time.Millisecond, 10*time.Second, func(gatewaytest.Reply) {})
		if after, _ := g.Net.Totals(); after-before > 12 {
			t.Errorf("%d receipts in ten more seconds", after-before)
		}
	})
}

func TestPinnedQueriesNeitherUseUpProbesNorSlowARecord(t *testing.T) {
	withEquals(t, 1, func(t *testing.T, g *gatewaytest.Gateway) {
		only := g.Net.Indexers()[0]
		pinned := "/api/deployments/id/" + g.Net.Deployment().String() + "/indexers/id/" + only.ID().String()
		only.SetFault(devnet.Fault5xx)
		load(t, g, 100*time.Millisecond, time.Second, func(gatewaytest.Reply) {})
		only.SetFault(devnet.FaultNone)
		for range 3 {
			time.Sleep(time.Second)
			g.Post(t, pinned, "{ tokens(first: 5000) { id } }")
		}
		serve(t, g, time.Second)
		only.SetLatency(10 * time.Second)
		g.Post(t, pinned, devnet.Query).Answer(t)
		if time.Sleep(time.Second); status(t, g).Indexers[0].LatencyMs > 100 {
			t.Errorf("got %+v", status(t, g).Indexers[0])
		}
	})
}

func TestClientsThatHangUpHurtNoScoreAndAreReported(t *testing.T) {
	withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
		for range 10 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			request := httptest.NewRequestWithContext(ctx, http.MethodPost, "/api/"+devnet.APIKey+"/subgraphs/id/"+g.Net.Subgraph().String(),
				strings.NewReader(gatewaytest.Body(devnet.Query)))
			request.Header.Set("Content-Type", "application/json")
			g.App.Public().ServeHTTP(httptest.NewRecorder(), request)
			cancel()
		}
		wantSpotlessRecords(t, g)
		g.Stop()
		if count, _ := g.Net.Totals(); count != 30 || strings.Count(g.Log(), `"msg":"indexer_request"`) != count {
			t.Errorf("%d receipts:\n%s", count, g.Log())
		}
	})
}

func TestOldPictureIsRefreshedWithinTheQuery(t *testing.T) {
	for name, change := range map[string]func(*devnet.Indexer){
		"reallocation": (*devnet.Indexer).Reallocate,
		"price rise":   func(i *devnet.Indexer) { i.SetCostModel("default => 0.00015;") },
	} {
		t.Run(name, func(t *testing.T) {
			withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
				serve(t, g, 10*time.Second)
				for _, indexer := range g.Net.Indexers() {
					change(indexer)
				}
				time.Sleep(2 * time.Second) // the network subgraph needs a block
				serve(t, g, 5*time.Second)
				wantSpotlessRecords(t, g)
			})
		})
	}
}

func TestMeanFeesMeetTheTarget(t *testing.T) {
	specs := equals(3)
	specs[0].CostModel = "default => 0.00014;"
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, 30*time.Second)
		_, before := g.Net.Totals()
		serve(t, g, 30*time.Second)
		_, after := g.Net.Totals()
		if mean := after.Sub(before).GRT() / 120 / budget.GRT(); math.Abs(mean-1) > 0.05 {
			t.Errorf("mean fees are %v budgets", mean)
		}
	})
}

func TestPricesAreExactAndADearIndexerIsTheLastResort(t *testing.T) {
	specs := equals(3)
	specs[0].CostModel = "default => 0.0005;"
	specs[1].CostModel = "query { tokens(first: $n) } => 0.0001 * $n + 1 / 300000; default => 0;"
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		paid := func() map[graph.IndexerID]graph.Wei {
			values := map[graph.IndexerID]graph.Wei{}
			for _, receipt := range g.Query(t, devnet.Query).Receipts(t) {
				values[receipt.Indexer] = receipt.Value
			}
			return values
		}
		dear, exact := g.Net.Indexers()[0].ID(), g.Net.Indexers()[1].ID()
		if values := paid(); len(values) != 2 || values[exact] != graph.NewWei(303_333_333_333_333) {
			t.Errorf("paid %v", values)
		}
		setFault(g.Net.Indexers()[1:], devnet.Fault5xx)
		if values := paid(); values[dear] != budget {
			t.Errorf("paid %v", values)
		}
	})
}

func TestHedgingAsksOneUnlessItIsLate(t *testing.T) {
	options := devnet.Options{Indexers: equals(5), Seed: 1}
	for i := range options.Indexers {
		options.Indexers[i].Jitter = devnet.UsualJitter()
	}
	onFakeTime(t, options, func(s gatewaytest.Settings) { s["fanout"] = "hedged" }, func(t *testing.T, g *gatewaytest.Gateway) {
		serve(t, g, 2*time.Minute)
		if count, _ := g.Net.Totals(); float64(count) > 1.2*480 {
			t.Errorf("%d requests for 480 queries", count)
		}
		g.Net.Indexers()[0].SetFault(devnet.FaultHang)
		if _, took := timed(func() devnet.Provenance { return g.Query(t, devnet.Query).Answer(t) }); took > 200*time.Millisecond {
			t.Errorf("took %v", took)
		}
	})
}
