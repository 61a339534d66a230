package answers_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestAHundredEqualQueriesShareOneSearch(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		replies := make([]gatewaytest.Reply, 100)
		var clients sync.WaitGroup
		for i := range replies {
			clients.Go(func() { replies[i] = g.Query(t, devnet.Query, asOther[:2*(i%2)]...) })
		}
		clients.Wait()
		statuses, ids := map[string]int{}, map[string]bool{}
		for _, reply := range append(replies, want(t, g, "hit", devnet.Query)) {
			status := reply.Header.Get("graph-cache")
			statuses[status]++
			ids[reply.Header.Get("x-request-id")] = true
			var attestation graph.Attestation
			if reply.Answer(t); json.Unmarshal([]byte(reply.Header.Get("graph-attestation")), &attestation) != nil ||
				attestation.RequestCID != graph.Keccak256([]byte(gatewaytest.Body(devnet.Query))) || attestation.ResponseCID != graph.Keccak256(reply.Body) ||
				status != "miss" && len(reply.Receipts(t)) > 0 {
				t.Errorf("got %v", reply.Header)
			}
		}
		if statuses["miss"] != 1 || statuses["merged"] != 99 || len(ids) != 101 || receipts(g) != 3 {
			t.Errorf("got %v, %d ids and %d receipts", statuses, len(ids), receipts(g))
		}
		if usage := g.Do(t, http.MethodGet, "/api/usage", "").Body; !strings.Contains(string(usage), `"queries":51,`) {
			t.Errorf("got %s", usage)
		}
		if totals := g.App.Answers().Totals(); totals.Hits != 1 || totals.SavedUSD == 0 || totals.Bytes == 0 {
			t.Errorf("got %+v", totals)
		}
		want(t, g, "miss", devnet.Query+" ") // other bytes
		time.Sleep(4 * time.Second)
		if totals := g.App.Answers().Totals(); totals.Bytes != 0 {
			t.Errorf("expired answers hold %d bytes", totals.Bytes)
		}
	})
}

// leaving sends a query whose client hangs up at once.
func leaving(t *testing.T, g *gatewaytest.Gateway, clients *sync.WaitGroup) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, g.URL+gatewaytest.SubgraphPath(g.Net), strings.NewReader(gatewaytest.Body(devnet.Query)))
	request.Header.Set("Authorization", "Bearer "+otherKey)
	clients.Go(func() {
		defer cancel()
		if response, err := g.HTTP.Do(request); err == nil {
			_ = response.Body.Close()
		}
	})
	time.Sleep(time.Microsecond)
}

func TestASearchOutlivesItsFirstClientButNotItsLast(t *testing.T) {
	for name, followed := range map[string]bool{"followed": true, "alone": false} {
		t.Run(name, func(t *testing.T) {
			cached(t, func(s gatewaytest.Settings) { s["fanout"] = "hedged" }, func(t *testing.T, g *gatewaytest.Gateway) {
				for _, indexer := range g.Net.Indexers() {
					indexer.SetFault(devnet.FaultForged)
				}
				var clients sync.WaitGroup
				leaving(t, g, &clients)
				asked := 1
				if followed {
					asked = 3
					if failure := want(t, g, "merged", devnet.Query).Failure(); failure == nil || failure.Extensions.Code != "BAD_INDEXERS" {
						t.Errorf("got %+v", failure)
					}
				}
				if clients.Wait(); receipts(g) != asked {
					t.Errorf("%d were asked, want %d", receipts(g), asked)
				}
			})
		})
	}
}

func TestALatestAnswerLastsUntilItIsOldOrANewerBlockIsKnown(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		first := want(t, g, "miss", devnet.Query)
		time.Sleep(time.Second)
		if hit := want(t, g, "hit", devnet.Query); figure(t, hit, "age") != 1 || figure(t, hit, "graph-seconds-behind") != figure(t, first, "graph-seconds-behind")+1 {
			t.Errorf("got %v", hit.Header)
		}
		want(t, g, "miss", devnet.Query, "graph-max-seconds-behind", "0")
		time.Sleep(2 * time.Second)
		want(t, g, "miss", devnet.Query)
		g.Net.Mine(1)
		want(t, g, "hit", devnet.Query)
		want(t, g, "miss", "{ tokens { id } }") // which tells of the block
		want(t, g, "miss", devnet.Query)
	})
}

func TestOnlyWhatCannotChangeIsKeptLong(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		head := g.Net.Head().Number
		old := fmt.Sprintf("block: {number: %d}", head-1000)
		for query, later := range map[string]string{
			pinnedTo(head - 1000): "hit",
			pinnedTo(head - 100):  "miss", // 20 minutes old when it was fetched
			"{ a: tokens(" + old + ") { id } b: tokens { id } }":                          "miss",
			fmt.Sprintf("{ tokens(block: {number_gte: %d}) { id } }", head-1000):          "miss",
			fmt.Sprintf(`{ tokens(block: {hash: "%s"}) { id } }`, g.Net.Block(1000).Hash): "miss",
			"{ tokens(" + old + ") { current: id } }":                                     "miss",
		} {
			want(t, g, "miss", query)
			time.Sleep(3 * time.Second)
			want(t, g, later, query)
		}
		time.Sleep(time.Hour)
		want(t, g, "hit", pinnedTo(head-1000))
	})
}

func TestFinalityIsSetByChain(t *testing.T) {
	edit := func(s gatewaytest.Settings) {
		s["cache"] = object{"latest_seconds": 0, "final_after_seconds_by_chain": object{devnet.ChainName: 60}}
	}
	cached(t, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		for depth, again := range map[uint64]string{10: "hit", 2: "miss"} {
			want(t, g, "miss", pinnedTo(g.Net.Head().Number-depth))
			want(t, g, again, pinnedTo(g.Net.Head().Number-depth))
		}
	})
}

func TestErrorsAndContradictedAnswersAreNotKept(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
		for _, query := range []string{"{ nothing { id } }", "{ tokens(first: 5000) { id } }", devnet.Query, final(g)} {
			want(t, g, "miss", query)
			want(t, g, "miss", query)
		}
	})
}

func TestAFindingDropsAnIndexersAnswersForGood(t *testing.T) {
	cached(t, gatewaytest.Audited, func(t *testing.T, g *gatewaytest.Gateway) {
		culprit, query := g.Net.Indexers()[0], final(g)
		if winner := want(t, g, "miss", query).Header.Get("graph-indexer"); winner != culprit.ID().String() {
			t.Fatalf("%s won", winner)
		}
		want(t, g, "hit", query)
		culprit.SetFault(devnet.FaultDropsRow)
		want(t, g, "miss", devnet.Query)
		time.Sleep(2 * time.Second)
		culprit.SetFault(devnet.FaultNone)
		time.Sleep(5 * time.Minute)
		if report := g.App.Auditor().Report(); report.Audits == 0 || len(report.Findings) > 0 {
			t.Fatalf("got %+v", report)
		}
		want(t, g, "miss", query)
	})
}

func TestACallersWishesApplyToAReusedAnswer(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		fastest, slowest := g.Net.Indexers()[0].ID().String(), g.Net.Indexers()[2].ID().String()
		query := final(g)
		want(t, g, "miss", query, "graph-exclude-indexers", fastest) // and it chooses for nobody else
		want(t, g, "miss", query)
		time.Sleep(time.Minute)
		for _, c := range [][3]string{
			{"hit", "graph-exclude-indexers", slowest},
			{"miss", "graph-exclude-indexers", fastest},
			{"hit", "graph-prefer-indexers", fastest},
			{"miss", "graph-prefer-indexers", slowest},
			{"bypass", "Cache-Control", "no-store"},
			{"hit", "Cache-Control", "max-age=100"},
			{"miss", "graph-min-block", fmt.Sprint(g.Net.Head().Number)},
			{"hit", "graph-min-block", fmt.Sprint(g.Net.Head().Number)},
			{"miss", "Cache-Control", "max-age=0"},
			{"miss", "Cache-Control", "No-Cache"},
			{"miss", "graph-quorum", "2"},
			{"hit", "graph-quorum", "2"},
			{"miss", "graph-quorum", "3"},
		} {
			want(t, g, c[0], query, c[1:]...)
		}
		named := fmt.Sprintf("/api/deployments/id/%s/indexers/id/%s", g.Net.Deployment(), slowest)
		if h := g.Post(t, named, query).Header; h.Get("graph-cache") != "bypass" || h.Get("graph-indexer") != slowest {
			t.Errorf("got %v", h)
		}
	})
}

func TestACallersKeyAppliesToAReusedAnswer(t *testing.T) {
	for code, limit := range map[string]object{
		"FORBIDDEN":        {"subgraphs": []graph.SubgraphID{{1}}},
		"PAYMENT_REQUIRED": {"monthly_cap_usd": 1e-9},
		"RATE_LIMITED":     {"rate_limit_per_second": 0.001},
	} {
		t.Run(code, func(t *testing.T) {
			limit["key"] = otherKey
			cached(t, func(s gatewaytest.Settings) { s["api_keys"] = []object{{"key": devnet.APIKey}, limit} }, func(t *testing.T, g *gatewaytest.Gateway) {
				// Nor does its refusal reach one who asks at the same time.
				var clients sync.WaitGroup
				clients.Go(func() { g.Query(t, devnet.Query, asOther...) })
				clients.Go(func() { g.Query(t, devnet.Query).Answer(t) })
				clients.Wait()
				want(t, g, "hit", devnet.Query)
				if failure := g.Query(t, devnet.Query, asOther...).Failure(); failure == nil || failure.Extensions.Code != code {
					t.Errorf("got %+v", failure)
				}
			})
		})
	}
}

func TestOneKeyCannotFlushTheCache(t *testing.T) {
	const bound = 1 << 20
	edit := func(s gatewaytest.Settings) { s["cache"] = object{"max_bytes": bound} }
	cachedOn(t, devnet.Options{Indexers: three(), BlockTime: 12 * time.Second, AnswerBytes: 20_000}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		old := g.Net.Head().Number - 1000
		want(t, g, "miss", pinnedTo(old))
		for i := range uint64(150) {
			want(t, g, "miss", pinnedTo(old-1-i), asOther...)
		}
		want(t, g, "hit", pinnedTo(old))
		want(t, g, "hit", pinnedTo(old-150))
		want(t, g, "miss", pinnedTo(old-1))
		if held := g.App.Answers().Totals().Bytes; held > bound || held < bound/2 {
			t.Errorf("it holds %d bytes", held)
		}
	})
}

func TestGETHasAnETagAndALife(t *testing.T) {
	cached(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		get := func(query string, headers ...string) gatewaytest.Reply {
			return g.Do(t, http.MethodGet, gatewaytest.SubgraphPath(g.Net)+"?query="+url.QueryEscape(query), "", headers...)
		}
		for query, control := range map[string]string{devnet.Query: "private, max-age=2", final(g): "private, max-age=300", "{ nothing { id } }": "no-store"} {
			if got := get(query).Header.Get("Cache-Control"); got != control {
				t.Errorf("%s: got %q, want %q", query, got, control)
			}
		}
		tag := get(devnet.Query).Header.Get("ETag")
		if same := get(devnet.Query, "If-None-Match", `"other", `+tag); same.Status != http.StatusNotModified || len(same.Body) > 0 || same.Header.Get("ETag") != tag {
			t.Errorf("got %+v", same)
		}
		time.Sleep(12 * time.Second)
		get(devnet.Query, "If-None-Match", tag).Answer(t)
	})
}
