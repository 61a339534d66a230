package portal_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/testkit/gatewaytest"
)

// flushed outlasts the store's wait before it writes usage, and reads it back.
const flushed = time.Minute

// access is who may use a route.
type access int

const (
	anyone access = iota
	customers
	theOwner
)

func TestEveryRouteRefusesTheWrongCaller(t *testing.T) {
	onFakeTime(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		alice, bob, stranger := visit(t, g, 1), visit(t, g, 2), visit(t, g, 3)
		routes := map[string]struct {
			access access
			body   string
		}{
			"GET /portal/{$}":                   {anyone, ""},
			"GET /portal/assets/{file}":         {anyone, ""},
			"GET /portal/api/plan":              {anyone, ""},
			"POST /portal/api/challenge":        {anyone, encode(object{"address": stranger.id()})},
			"POST /portal/api/session":          {anyone, stranger.signed(stranger.challenge())},
			"DELETE /portal/api/session":        {customers, ""},
			"GET /portal/api/account":           {customers, ""},
			"GET /portal/api/usage":             {customers, ""},
			"GET /portal/api/keys":              {customers, ""},
			"POST /portal/api/keys":             {customers, `{}`},
			"PATCH /portal/api/keys/{id}":       {theOwner, `{"name": "changed"}`},
			"DELETE /portal/api/keys/{id}":      {theOwner, ""},
			"POST /portal/api/keys/{id}/rotate": {theOwner, `{}`},
		}
		for _, pattern := range g.App.Public().Patterns() {
			if !strings.Contains(pattern, " /portal") {
				continue
			}
			route, listed := routes[pattern]
			if !listed {
				t.Fatalf("say who may use %s", pattern)
			}
			delete(routes, pattern)
			time.Sleep(time.Second) // for the plan's rate limit
			key := alice.signIn().makeKey(`{"name": "hers"}`)
			before := alice.do("GET keys", "").Body
			target := strings.NewReplacer("{$}", "", "{file}", "app.js", "{id}", key.ID).Replace(pattern)
			method, path, _ := strings.Cut(target, " ")
			try := func(status int, v *visitor, target string, headers ...string) {
				t.Helper()
				reply := v.do(target, route.body, headers...)
				if reply.Status != status && (status != http.StatusOK || reply.Status >= 300) {
					t.Errorf("%s with %q: status %d, want %d: %s", target, headers, reply.Status, status, reply.Body)
				}
				if reply.Header.Get("Access-Control-Allow-Origin") != "" || !strings.Contains(reply.Header.Get("Content-Security-Policy"), "default-src 'none'") {
					t.Errorf("%s has the headers %v", target, reply.Header)
				}
			}

			for _, other := range []string{"https://other.example", "http://gateway.example", origin + ":8443", origin + ".other.example", "https://www.gateway.example", "null"} {
				try(http.StatusForbidden, alice, target, "Origin", other)
			}
			try(http.StatusMethodNotAllowed, alice, "OPTIONS "+path, "Origin", "https://other.example", "Access-Control-Request-Method", method)
			if method != http.MethodGet {
				try(http.StatusForbidden, alice, target, "Origin", "")
			}
			if strings.HasPrefix(path, api) {
				try(http.StatusForbidden, alice, target, "Origin", "", "Sec-Fetch-Site", "same-site")
				try(http.StatusForbidden, alice, target, "Origin", "", "Sec-Fetch-Site", "cross-site")
			}
			if route.access != anyone {
				try(http.StatusUnauthorized, stranger, target)
				try(http.StatusUnauthorized, stranger, target, "Authorization", "Bearer "+key.Key)
				try(http.StatusUnauthorized, stranger, target, "Cookie", alice.cookie+"A")
			}
			if route.access == theOwner {
				try(http.StatusNotFound, bob.signIn(), target)
			}
			want(t, alice.do("GET keys", ""), http.StatusOK, string(before))
			alice.wantQuery(key.Key, "")

			try(http.StatusOK, map[bool]*visitor{true: stranger, false: alice}[route.access == anyone], target)
			if err := g.App.Store().RevokeKey(t.Context(), accounts.Operator, accounts.KeyID(key.ID)); err != nil {
				t.Fatal(err)
			}
		}
		for pattern := range routes {
			t.Errorf("%s is not served", pattern)
		}
	})
}

func TestCustomersSeeOnlyTheirOwn(t *testing.T) {
	onFakeTime(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		alice, bob := visit(t, g, 1).signIn(), visit(t, g, 2).signIn()
		hers, his := alice.makeKey(`{"name": "hers"}`), bob.makeKey(`{"name": "his"}`)
		for _, secret := range []string{hers.Key, hers.Key, his.Key} {
			alice.wantQuery(secret, "")
		}
		time.Sleep(flushed)
		want(t, alice.do("GET account", ""), http.StatusOK, `"queries":2,`)
		want(t, bob.do("GET account", ""), http.StatusOK, `"queries":1,`)
		want(t, bob.do("GET usage?by=key", ""), http.StatusOK, `"his"`)
		for _, path := range []string{"keys", "account", "usage"} {
			for _, filter := range []string{"", "&customer=" + address(1), "&key=" + hers.ID} {
				body := string(bob.do("GET "+path+"?by=customer,key"+filter, "").Body)
				for _, private := range []string{"hers", `"queries":2`, `"queries":3`, hers.Key, his.Key} {
					if strings.Contains(body, private) {
						t.Errorf("%s%s shows %s: %s", path, filter, private, body)
					}
				}
			}
		}
		want(t, bob.do("POST keys", encode(object{"customer": alice.id()})), http.StatusBadRequest, "customer")
	})
}

func TestAKeysLife(t *testing.T) {
	onFakeTime(t, object{"max_keys": 1}, func(t *testing.T, g *gatewaytest.Gateway) {
		alice := visit(t, g, 1).signIn()
		first := alice.makeKey(`{"domains": ["shop.example"]}`)
		want(t, alice.do("POST keys", `{}`), accounts.StatusOf(accounts.ErrLimit), "key")
		alice.wantQuery(first.Key, "", "Origin", "https://shop.example")
		alice.wantQuery(first.Key, "FORBIDDEN")
		want(t, alice.do("PATCH keys/"+first.ID, `{"domains": null}`), http.StatusOK, first.ID)
		alice.wantQuery(first.Key, "")

		second := read[key](alice, "POST keys/"+first.ID+"/rotate", `{"overlap_seconds": 30}`)
		alice.wantQuery(first.Key, "")
		time.Sleep(30 * time.Second)
		alice.wantQuery(first.Key, "UNAUTHENTICATED")
		alice.wantQuery(second.Key, "")

		want(t, alice.do("DELETE keys/"+first.ID, ""), http.StatusNoContent, "")
		alice.wantQuery(second.Key, "UNAUTHENTICATED")
		alice.wantQuery(alice.makeKey("").Key, "")
	})
}

func TestMoreKeysAndWalletsBuyNoMoreQueries(t *testing.T) {
	plan := object{"per_customer": object{"monthly_queries": 3}, "all_customers": object{"monthly_queries": 7}}
	onFakeTime(t, plan, func(t *testing.T, g *gatewaytest.Gateway) {
		var answered [4]int
		for n := range answered {
			v := visit(t, g, n+1).signIn()
			for range 4 {
				key := v.makeKey(`{}`)
				if v.query(key.Key) == "" {
					answered[n]++
				}
				time.Sleep(time.Second)
				v.do("DELETE keys/"+key.ID, "")
			}
		}
		if got := fmt.Sprint(answered); got != "[3 3 1 0]" {
			t.Errorf("the customers got %s answers", got)
		}
	})
}

func TestBadBodiesAreExplained(t *testing.T) {
	onFakeTime(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		alice := visit(t, g, 1).signIn()
		rotate := "POST keys/" + alice.makeKey(`{}`).ID + "/rotate"
		for _, bad := range []struct{ route, body, cause string }{
			{"POST challenge", `{"address": "vitalik.eth"}`, "address"},
			{"POST challenge", `{"chain_id": "0x1"}`, "chain_id"},
			{"POST challenge", `{"chainId": 1}`, "chainId"},
			{"POST session", `[]`, "object"},
			{"POST session", `{"message": `, "JSON"},
			{"POST keys", `{"subgraphs": ["not one"]}`, "subgraphs"},
			{"POST keys", `{"name": "` + strings.Repeat("x", 1<<16) + `"}`, "longer than"},
			{rotate, `{"overlap": 60}`, "overlap"},
			{rotate, `{"overlap_seconds": -1}`, "overlap_seconds"},
			{rotate, `{} {}`, "JSON"},
			{"GET usage?from=yesterday", "", "from"},
		} {
			want(t, alice.do(bad.route, bad.body), http.StatusBadRequest, bad.cause)
		}
		if reply := alice.do("GET /portal", ""); reply.Status != http.StatusOK || !strings.Contains(string(reply.Body), "<title>") {
			t.Errorf("/portal does not lead to the page: %d", reply.Status)
		}
	})
}
