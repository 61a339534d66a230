package console_test

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/testkit/gatewaytest"
)

const (
	adminToken  = "an-admin-token-for-tests-0123456789"
	limitedKey  = "11111111111111111111111111111111"
	traceID     = "4bf92f3577b34da6a3ce929d0e0e4736"
	traceParent = "00-" + traceID + "-00f067aa0ba902b7-01"
)

func withNamedKeys(_ *devnet.Network, s gatewaytest.Settings) {
	s["admin_token"] = adminToken
	s["api_keys"] = []object{
		{"key": devnet.APIKey, "id": "hush-id", "name": "hush name"},
		{"key": limitedKey, "id": "hush-slow", "rate_limit_per_second": 0.01},
	}
}

func recentRequests(t *testing.T, g *gatewaytest.Gateway, params, token string) ([]dispatch.Trace, string) {
	t.Helper()
	reply := g.Private.Do(t, http.MethodGet, "/console/requests?"+params, "", "Authorization", "Bearer "+token)
	var list page[dispatch.Trace]
	if err := json.Unmarshal(reply.Body, &list); err != nil || reply.Status != http.StatusOK {
		t.Fatalf("status %d, %v: %s", reply.Status, err, reply.Body)
	}
	return list.Items, string(reply.Body)
}

func TestRecentRequestsShowTextOnlyWithTheToken(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a")}, withNamedKeys, func(t *testing.T, g *gatewaytest.Gateway) {
		const query, misplacedKey = "{ hush: _meta { block { number } } }", "abcdef1234abcdef1234abcdef123456"
		g.Query(t, query, "Authorization", "Bearer "+limitedKey)
		cases := []struct {
			reply gatewaytest.Reply
			want  string // fate, code and key
			says  string
		}{
			{g.Query(t, query+strings.Repeat(" ", 5000), "x-request-id", "hush-client"), "answered  hush-id", "{ hush:"},
			{g.Query(t, query, "Authorization", "Bearer "+misplacedKey), "refused UNAUTHENTICATED ", "API key not found"},
			{g.Query(t, query, "Authorization", "Bearer "+limitedKey), "refused RATE_LIMITED hush-slow", "rate limit"},
			{g.Query(t, "{ ...hush }"), "refused BAD_QUERY hush-id", "...hush"},
			{g.Do(t, http.MethodGet, gatewaytest.SubgraphPath(g.Net)+"?query="+url.QueryEscape("hush {"), ""), "refused BAD_QUERY hush-id", "hush {"},
			{g.Post(t, "/api/subgraphs/name/hush", query), "refused NOT_FOUND hush-id", "subgraph not found: hush"},
			{g.Post(t, "/api/subgraphs/id/"+misplacedKey, query), "refused NOT_FOUND hush-id", misplacedKey},
			{func() gatewaytest.Reply {
				g.Net.Indexer("a").SetFault(devnet.Fault5xx)
				return g.Query(t, query)
			}(), "failed BAD_INDEXERS hush-id", "BadResponse(502)"},
		}
		time.Sleep(time.Second)
		for _, c := range cases {
			found, text := recentRequests(t, g, "id="+c.reply.Header.Get("x-request-id"), adminToken)
			if len(found) != 1 || found[0].Private == nil {
				t.Fatalf("want %s: %s", c.want, text)
			}
			trace := found[0]
			got := string(trace.Fate) + " " + string(trace.Code) + " " + trace.Private.KeyID
			if got != c.want || !strings.Contains(text, c.says) || len(trace.Private.Query) > 512 || strings.Contains(text, devnet.APIKey) {
				t.Errorf("want %s and %q: %s", c.want, c.says, text)
			}
		}
		for _, token := range []string{"", "wrong", devnet.APIKey} {
			all, text := recentRequests(t, g, "", token)
			if len(all) != len(cases)+1 || len(all[0].Attempts) == 0 || len(all[0].Indexers) != 1 || *all[0].Deployment != g.Net.Deployment() {
				t.Errorf("want all requests, the failure first: %s", text)
			}
			text += string(g.Private.Do(t, http.MethodGet, "/console/traces/"+all[0].RequestID, "", "Authorization", "Bearer "+token).Body)
			for _, secret := range []string{"hush", misplacedKey, limitedKey, devnet.APIKey, "(502)"} {
				if strings.Contains(text, secret) {
					t.Errorf("the token %q is shown %s: %s", token, secret, text)
				}
			}
		}
	})
}

func TestClientsIDsAreLoggedAndLookedUp(t *testing.T) {
	edit := func(_ *devnet.Network, s gatewaytest.Settings) { s["cache"] = object{"latest_seconds": 60} }
	onFakeTime(t, devnet.Options{Indexers: named("a")}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		sent := "\"a\"\t\xff" + strings.Repeat("é", 200)
		clipped := "\"a\" \uFFFD" + strings.Repeat("é", 60)
		ids := []string{"x-request-id", sent, "traceparent", traceParent}
		if ours := g.Query(t, devnet.Query, ids...).Header.Get("x-request-id"); !strings.HasPrefix(ours, "0x") {
			t.Errorf("our id is %q", ours)
		}
		g.Query(t, devnet.Query, ids...) // from the cache
		g.Query(t, "{", ids...)
		g.Query(t, devnet.Query, append(ids, "Authorization", "")...)
		g.Query(t, devnet.Query, append(ids, "Accept", "text/event-stream")...)
		member := gatewaytest.Body(devnet.Query)
		batch := g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(g.Net), "["+member+","+member+"]", ids...).Header.Get("x-request-id")
		const requests = 7
		g.Query(t, devnet.Query)
		time.Sleep(time.Second)

		for id, want := range map[string]int{clipped: requests, traceParent: requests, traceID: requests, batch: 2, batch + ".1": 1, batch[:len(batch)-1]: 0} {
			if found, text := recentRequests(t, g, "id="+url.QueryEscape(id), ""); len(found) != want {
				t.Errorf("%s finds %d, want %d: %s", id, len(found), want, text)
			}
		}
		g.Stop()
		logged := 0
		for line := range strings.Lines(g.Log()) {
			if strings.Contains(line, `"client_request_id":`+string(must(json.Marshal(clipped)))) && strings.Contains(line, `"traceparent":"`+traceParent+`"`) {
				logged++
			}
		}
		if logged != requests || strings.Count(g.Log(), "client_request_id") != requests {
			t.Errorf("%d lines have the client's ids, want %d:\n%s", logged, requests, g.Log())
		}
	})
}
