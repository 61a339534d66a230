package console_test

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

func withFiller() devnet.Options {
	return devnet.Options{Indexers: named("a", "b", "c"), Topology: devnet.Topology{Subgraphs: 110, Deployments: 130, Pairs: 90, Indexers: 4}}
}

// listAll pages through a list.
func listAll(t *testing.T, g *gatewaytest.Gateway, kind, params string) (all []summary) {
	t.Helper()
	for {
		p := get[page[summary]](t, g.Private, fmt.Sprintf("/network/%s?limit=40&skip=%d&%s", kind, len(all), params))
		if all = append(all, p.Items...); len(p.Items) == 0 {
			if p.Total != len(all) {
				t.Errorf("%s?%s: total is %d, but there are %d", kind, params, p.Total, len(all))
			}
			return all
		}
	}
}

func keep(all []summary, wanted func(summary) bool) (kept []summary) {
	for _, s := range all {
		if wanted(s) {
			kept = append(kept, s)
		}
	}
	return kept
}

func TestListsAgreeWithFiltersAndStats(t *testing.T) {
	onFakeTime(t, withFiller(), nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexer("b").SetFault(devnet.FaultDown)
		g.Net.Indexer("c").SetFault(devnet.FaultStale)
		time.Sleep(2 * time.Minute)
		g.Query(t, devnet.Query).Answer(t)
		time.Sleep(time.Second)
		stats := get[map[string]json.RawMessage](t, g.Private, "/network/stats")
		for kind, want := range map[string]map[string]int{
			"indexers":    {"total": 7, "active": 1, "ready": 4, "syncing": 1, "offline": 1},
			"deployments": {"total": 131, "active": 1, "ready": 30, "offline": 100},
			"subgraphs":   {"total": 111, "active": 1, "ready": 30, "offline": 80},
			"pairs":       {"total": 93, "active": 1, "ready": 90, "syncing": 1, "offline": 1},
		} {
			var counts map[string]int
			if err := json.Unmarshal(stats[kind], &counts); err != nil || len(counts) != 8 {
				t.Fatalf("%s: %v in %s", kind, err, stats[kind])
			}
			for status, count := range counts {
				if count != want[status] {
					t.Errorf("stats count %d %s %s, want %d", count, status, kind, want[status])
				}
				if kind != "pairs" && status != "total" && len(listAll(t, g, kind, "status="+status)) != count {
					t.Errorf("the list of %s %s does not have %d", status, kind, count)
				}
			}
		}
		some := keep(listAll(t, g, "deployments", ""), func(s summary) bool { return s.Status == "active" || s.Reason == "no_allocations" })
		if got := listAll(t, g, "deployments", "status=active,offline"); len(got) != 101 || !slices.Equal(got, some) {
			t.Errorf("two statuses select %d deployments, want the same %d as the whole list has", len(got), len(some))
		}
		if p := get[page[summary]](t, g.Private, "/network/subgraphs"); len(p.Items) != 100 {
			t.Errorf("a page has %d items by default", len(p.Items))
		}
		pairs := get[struct{ Indexers page[standing.Pair] }](t, g.Private, "/network/deployments/"+g.Net.Deployment().String()+"?status=offline").Indexers
		if pairs.Total != 1 || pairs.Items[0].Indexer != g.Net.Indexer("b").ID() {
			t.Errorf("the offline indexers of the deployment: %+v", pairs)
		}
	})
}

func TestSearch(t *testing.T) {
	onFakeTime(t, withFiller(), nil, func(t *testing.T, g *gatewaytest.Gateway) {
		for _, kind := range []string{"deployments", "subgraphs"} {
			all := listAll(t, g, kind, "")
			for i, length := range []int{46, 3, 4, 5, 8, 20, 43} {
				id := all[i*15].ID
				prefix := id[:min(length, len(id))]
				want := keep(all, func(s summary) bool { return strings.HasPrefix(s.ID, prefix) })
				if got := listAll(t, g, kind, "search="+prefix); !slices.Equal(got, want) {
					t.Errorf("%s that start with %s: got %v, want %v", kind, prefix, got, want)
				}
			}
		}
		deployment := g.Net.Deployment()
		for search, want := range map[[2]string]int{
			{"deployments", "DEVNET"}:                                           131,
			{"deployments", "Qm"}:                                               131,
			{"deployments", fmt.Sprintf("0x%x", deployment[:])}:                 1,
			{"deployments", g.Net.Subgraph().String()}:                          1,
			{"deployments", "<no such thing>"}:                                  0,
			{"subgraphs", deployment.String()}:                                  1,
			{"indexers", "filler-"}:                                             4,
			{"indexers", strings.ToUpper(g.Net.Indexer("a").ID().String()[9:])}: 1,
		} {
			if got := listAll(t, g, search[0], "search="+url.QueryEscape(search[1])); len(got) != want {
				t.Errorf("%v finds %d, want %d", search, len(got), want)
			}
		}
	})
}

func TestBadRequestsAreExplained(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		for path, want := range map[string]string{
			"/network/indexers?status=ready,sleepy":                 `400 unknown status "sleepy": there are active, ready,`,
			"/network/indexers?limit=101":                           `400 limit must be a whole number from 1 to 100, not "101"`,
			"/network/indexers?limit=0":                             "400 limit must be",
			"/network/indexers?limit=1&limit=2":                     `400 "limit" is given more than once`,
			"/network/subgraphs?skip=-1":                            "400 skip must be",
			"/network/subgraphs?skip=99999999999999999999":          "400 skip must be",
			"/network/subgraphs?statuses=ready":                     `400 unknown parameter "statuses"`,
			"/network/subgraphs?search=%zz":                         "400 the query string is malformed",
			"/network/subgraphs?search=" + strings.Repeat("a", 101): "400 search may be at most 100",
			"/network/indexers/0x12":                                "400 invalid indexer address",
			"/network/deployments/Qm":                               "400 invalid deployment id",
			"/network/subgraphs/0":                                  "400 invalid subgraph id",
			"/network/indexers/" + strings.Repeat("1", 40):          "404 no indexer",
			"/network/deployments/" + strings.Repeat("1", 64):       "404 no subgraph or indexer",
			"/network/subgraphs/abc":                                "404 no published subgraph",
			"/console/live?history=1y":                              "400 history must be",
			"/console/requests?fate=lost":                           "400 fate must be",
			"/console/requests?limit=0":                             "400 limit must be",
			"/console/traces/console-1":                             "404 no recent",
		} {
			reply := g.Private.Do(t, http.MethodGet, path, "")
			var body struct{ Error string }
			if err := json.Unmarshal(reply.Body, &body); err != nil || !strings.HasPrefix(fmt.Sprint(reply.Status, " ", body.Error), want) {
				t.Errorf("%s: got %d %s, want %s", path, reply.Status, reply.Body, want)
			}
		}
		for _, reply := range []gatewaytest.Reply{
			g.Do(t, http.MethodGet, "/network/stats", ""),
			g.Private.Do(t, http.MethodGet, "/dev/state", ""),
			g.Private.Do(t, http.MethodPut, "/dev/switches", `{"traffic":true}`),
		} {
			if reply.Status != http.StatusNotFound {
				t.Errorf("a route that is off by default gave %d: %s", reply.Status, reply.Body)
			}
		}
	})
}

// withOwnIndexer adds one that is down, with a secret wherever one can be.
func withOwnIndexer(n *devnet.Network, s gatewaytest.Settings) {
	address := must(url.Parse(n.Indexer("a").URL())).Host
	s["public_network_api"] = true
	s["own_indexers"] = []any{map[string]any{
		"name": "mine", "url": "http://secret-user:secret-password@" + address + "/secret-path-segment/", "auth": "secret-token",
		"deployments": []string{n.Deployment().String()},
	}}
}

func TestNoPortShowsSecrets(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a")}, withOwnIndexer, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Query(t, devnet.Query, "cf-ray", "console-1").Answer(t)
		time.Sleep(3 * time.Second)
		private := get[page[summary]](t, g.Private, "/network/indexers?search=mine").Items[0]
		public := get[page[summary]](t, g.Client, "/network/indexers?search=mine").Items[0]
		if private.URL+"/" != g.Net.Indexer("a").URL() || private.ProbeError == "" || public.URL != "" || public.ProbeError != "" {
			t.Errorf("the private port shows %+v, the public one %+v", private, public)
		}
		if found := get[page[summary]](t, g.Client, "/network/indexers?search=http").Total; found != 1 {
			t.Errorf("a public search by URL finds %d indexers, want only the network's", found)
		}
		signature := fmt.Sprintf("%x", g.Net.Indexer("a").Receipts()[0].Signature[:32])
		for _, path := range []string{
			"/network/indexers", "/network/indexers/" + private.ID, "/network/deployments/" + g.Net.Deployment().String(),
			"/console/live?history=10m", "/console/traces/console-1", "/metrics",
		} {
			reply := g.Private.Do(t, http.MethodGet, path, "")
			for _, secret := range []string{"secret", devnet.APIKey, devnet.SignerKey[2:], g.Net.TrustedIndexers()[0].Token(), signature} {
				if reply.Status != http.StatusOK || strings.Contains(string(reply.Body), secret) {
					t.Errorf("%s has status %d, or shows %s: %s", path, reply.Status, secret, reply.Body)
				}
			}
		}
	})
}

func TestPublicNetworkAPIIsRationed(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a")}, withOwnIndexer, func(t *testing.T, g *gatewaytest.Gateway) {
		var last gatewaytest.Reply
		for range 501 {
			last = g.Do(t, http.MethodGet, "/network/stats", "")
		}
		if last.Status != http.StatusTooManyRequests || last.Header.Get("Retry-After") == "" {
			t.Errorf("after a burst: status %d, headers %v", last.Status, last.Header)
		}
		get[struct{}](t, g.Private, "/network/stats")
		time.Sleep(time.Second)
		get[struct{}](t, g.Client, "/network/stats")
	})
}

type live struct {
	Answered, Failed int
	FeesUSD          float64        `json:"fees_usd"`
	Failures         map[string]int `json:"indexer_failures"`
	History          struct {
		Step   float64 `json:"step_seconds"`
		Points []map[string]float64
	}
}

func TestHistoryAddsUpAndIsBounded(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a", "b")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexer("b").SetFault(devnet.Fault5xx)
		for range 10 {
			g.Query(t, devnet.Query).Answer(t)
			time.Sleep(time.Second)
		}
		g.Query(t, "{")
		time.Sleep(5 * time.Minute)
		_, paid := g.Net.Totals()
		usd, failures := paid.GRT()/10, float64(g.Net.Indexer("b").Queries())
		for _, span := range []string{"10m", "2h", "24h"} {
			got, sums := get[live](t, g.Private, "/console/live?history="+span), map[string]float64{}
			for _, point := range got.History.Points {
				for name, perSecond := range point {
					sums[name] += perSecond * got.History.Step
				}
			}
			for name, want := range map[string]float64{"answered_per_second": 10, "failed_per_second": 1, "indexer_failures_per_second": failures, "usd_per_hour": usd * 3600} {
				if want == 0 || math.Abs(sums[name]-want) > 1e-6 {
					t.Errorf("%s: %s adds up to %v, want %v", span, name, sums[name], want)
				}
			}
			if first := got.History.Points[0]; span == "10m" && (math.Round(first["mean_ms"]) != 20 || first["p95_ms"] < 20 || first["p95_ms"] > 25) {
				t.Errorf("queries of 20 ms show as %v", first)
			}
		}
		time.Sleep(11 * time.Minute)
		if got := get[live](t, g.Private, "/console/live?history=10m"); len(got.History.Points) != 300 || got.Answered != 10 || got.Failures["bad_status"] != int(failures) {
			t.Errorf("later there are %d points, %d answers and failures %v", len(got.History.Points), got.Answered, got.Failures)
		}
	})
}
