package admin_test

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/admin"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const token = "an-admin-token-for-tests"

type settings = gatewaytest.Settings

// operator is a gateway on fake time, and the holder of its token.
type operator struct {
	*gatewaytest.Gateway
	t *testing.T
}

func withGateway(t *testing.T, edit func(*devnet.Network, settings), test func(*testing.T, operator)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, NoKafka: true, Indexers: devnet.DefaultIndexers()[:1]})
		g := gatewaytest.Launch(t, network, true, func(s settings) {
			s["admin_token"], s["store"] = token, "embedded"
			if edit != nil {
				edit(network, s)
			}
		})
		g.AwaitReady(t)
		test(t, operator{g, t})
	})
}

// send takes a route, such as "GET /admin/keys".
func (o operator) send(route, body string, headers ...string) gatewaytest.Reply {
	method, path, _ := strings.Cut(route, " ")
	return o.Private.Do(o.t, method, path, body, append([]string{"Authorization", "Bearer " + token}, headers...)...)
}

// want fails the test unless the reply has the status, and the parts in its body.
func (o operator) want(status int, route, body string, parts ...string) gatewaytest.Reply {
	o.t.Helper()
	reply := o.send(route, body)
	if reply.Status != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(string(reply.Body), part) }) {
		o.t.Errorf("%s %.80s: want %d with %q, got %d %s", route, body, status, parts, reply.Status, reply.Body)
	}
	return reply
}

type made struct{ ID, Key string }

func (o operator) make(status int, route, body string) (m made) {
	o.t.Helper()
	if err := json.Unmarshal(o.want(status, route, body).Body, &m); err != nil || m.ID == "" {
		o.t.Fatalf("%s: no id: %v", route, err)
	}
	return m
}

func (o operator) answers(secret string) bool {
	return o.Query(o.t, devnet.Query, "Authorization", "Bearer "+secret).Failure() == nil
}

// adminRoutes are those that the private port serves, with an id filled in.
func (o operator) adminRoutes(id string) (routes []string) {
	for _, pattern := range o.App.Private().Patterns() {
		if strings.Contains(pattern, " /admin") {
			routes = append(routes, strings.ReplaceAll(pattern, "{id}", id))
		}
	}
	if want := admin.New(admin.Options{Token: config.NewSecret(token)}).Patterns(); len(routes) != len(want) || len(routes) == 0 {
		o.t.Fatalf("the port has %v, and the API %v", routes, want)
	}
	return routes
}

func TestEveryRouteRefusesTheWrongCallerAndOtherOrigins(t *testing.T) {
	withGateway(t, nil, func(t *testing.T, o operator) {
		key := o.make(http.StatusCreated, "POST /admin/keys", "")
		before := o.want(http.StatusOK, "GET /admin/changes", "", key.ID)
		for _, route := range o.adminRoutes(key.ID) {
			for name, c := range map[string]struct {
				header, value string
				want          int
			}{
				"no token":        {"Authorization", "", http.StatusUnauthorized},
				"an empty token":  {"Authorization", "Bearer ", http.StatusUnauthorized},
				"its start":       {"Authorization", "Bearer " + token[:len(token)-1], http.StatusUnauthorized},
				"a longer one":    {"Authorization", "Bearer " + token + "x", http.StatusUnauthorized},
				"another scheme":  {"Authorization", "Basic " + token, http.StatusUnauthorized},
				"an API key":      {"Authorization", "Bearer " + key.Key, http.StatusUnauthorized},
				"another site":    {"Sec-Fetch-Site", "cross-site", http.StatusForbidden},
				"a sibling site":  {"Sec-Fetch-Site", "same-site", http.StatusForbidden},
				"another origin":  {"Origin", "http://127.0.0.1:7700", http.StatusForbidden},
				"a hidden origin": {"Origin", "null", http.StatusForbidden},
			} {
				reply := o.send(route, "{}", c.header, c.value)
				if reply.Status != c.want || !strings.HasPrefix(string(reply.Body), `{"error":`) || reply.Header.Get("Access-Control-Allow-Origin") != "" {
					t.Errorf("%s with %s: got %d %s, want %d", route, name, reply.Status, reply.Body, c.want)
				}
			}
			method, path, _ := strings.Cut(route, " ")
			if reply := o.Do(t, method, path, "{}", "Authorization", "Bearer "+token); reply.Status != http.StatusNotFound {
				t.Errorf("%s on the public port: %d", route, reply.Status)
			}
			o.want(http.StatusRequestEntityTooLarge, route, strings.Repeat(" ", 1<<20), "larger than")
		}
		if after := o.send("GET /admin/changes", "", "Sec-Fetch-Site", "same-origin"); string(after.Body) != string(before.Body) {
			t.Errorf("the changes were %s, and are %s", before.Body, after.Body)
		}
	})
}

func TestWithoutATokenThereAreNoRoutes(t *testing.T) {
	withGateway(t, func(_ *devnet.Network, s settings) { delete(s, "admin_token") }, func(t *testing.T, o operator) {
		for _, route := range admin.New(admin.Options{Token: config.NewSecret(token)}).Patterns() {
			if reply := o.send(route, "", "Authorization", "Bearer "); reply.Status != http.StatusNotFound {
				t.Errorf("%s: %d", route, reply.Status)
			}
		}
	})
}

func TestWithoutAStoreRoutesSayWhy(t *testing.T) {
	withGateway(t, func(_ *devnet.Network, s settings) { delete(s, "store") }, func(_ *testing.T, o operator) {
		for _, route := range o.adminRoutes("x") {
			if route == "POST /admin/reload" {
				o.want(http.StatusOK, route, "", `"need_restart":[]`)
			} else {
				o.want(http.StatusNotImplemented, route, "{}", "no store")
			}
		}
	})
}

func TestAKeysLife(t *testing.T) {
	withGateway(t, nil, func(t *testing.T, o operator) {
		o.want(http.StatusOK, "GET /admin/keys", "", `{"keys":[]}`)
		first := o.make(http.StatusCreated, "POST /admin/keys", "\ufeff"+`{"customer": "acme", "name": "shop", "monthly_queries": 100}`)
		path := "/admin/keys/" + first.ID
		works := func(when string, secret string, want bool) {
			t.Helper()
			if o.answers(secret) != want {
				t.Errorf("%s: want answers: %v", when, want)
			}
		}
		works("new", first.Key, true)
		o.want(http.StatusOK, "PATCH "+path, `{"domains": ["example.com"]}`, `"name":"shop"`, "example.com")
		works("restricted", first.Key, false)
		o.want(http.StatusOK, "PATCH "+path, `{"domains": null}`, `"monthly_queries":100`)

		second := o.make(http.StatusOK, "POST "+path+"/rotate", `{"overlap_seconds": 60}`)
		time.Sleep(59 * time.Second)
		works("old, in the overlap", first.Key, true)
		time.Sleep(2 * time.Second)
		works("old, after it", first.Key, false)
		works("rotated", second.Key, true)
		third := o.make(http.StatusOK, "POST "+path+"/rotate", "")
		works("old, without an overlap", second.Key, false)

		o.want(http.StatusOK, "PATCH /admin/customers/acme", `{"suspended": true}`)
		works("suspended", third.Key, false)
		o.want(http.StatusOK, "GET /admin/customers", "", `"id":"acme"`, `"suspended":true`)
		o.want(http.StatusOK, "PATCH /admin/customers/acme", `{"suspended": false}`)
		o.want(http.StatusOK, "GET /admin/customers/acme", "", `"id":"acme"`)
		works("let back in", third.Key, true)

		o.want(http.StatusNoContent, "DELETE "+path, "")
		works("revoked", third.Key, false)
		o.want(http.StatusOK, "GET /admin/keys?customer=another", "", `{"keys":[]}`)
		shown := o.Log()
		for _, route := range []string{path, "/admin/keys", "/admin/keys?customer=acme", "/admin/changes"} {
			shown += string(o.want(http.StatusOK, "GET "+route, "", first.ID).Body)
		}
		for _, secret := range []string{first.Key, second.Key, third.Key, token} {
			if strings.Contains(shown, secret) {
				t.Errorf("%s is shown again", secret)
			}
		}
	})
}

func TestBlocks(t *testing.T) {
	withOwn := func(network *devnet.Network, s settings) {
		s["own_indexers"] = []settings{{"name": "basement", "url": "http://127.0.0.1:1/", "deployments": []string{network.Deployment().String()}}}
	}
	withGateway(t, withOwn, func(t *testing.T, o operator) {
		o.want(http.StatusCreated, "POST /admin/blocks", `{"indexer": "basement", "reason": "resync"}`, `"indexer_name":"basement"`)
		rule := fmt.Sprintf(`{"indexer": %q, "reason": "wrong data"`, o.Net.Indexers()[0].ID())
		answers := func() bool {
			time.Sleep(2 * time.Second)
			return o.answers(devnet.APIKey)
		}
		block := o.make(http.StatusCreated, "POST /admin/blocks", rule+"}")
		o.want(http.StatusOK, "GET /admin/blocks", "", block.ID, "wrong data", `"indexer_name":"basement"`)
		if answers() {
			t.Error("a blocked indexer answers")
		}
		o.want(http.StatusNoContent, "DELETE /admin/blocks/"+block.ID, "")
		if !answers() {
			t.Error("a removed block holds")
		}
		o.make(http.StatusCreated, "POST /admin/blocks", fmt.Sprintf(`%s, "deployment": %q, "until": %q}`, rule, o.Net.Deployment(), time.Now().Add(time.Minute).Format(time.RFC3339)))
		if answers() {
			t.Error("an indexer answers on the deployment that it is blocked on")
		}
		if time.Sleep(time.Minute); !answers() {
			t.Error("a block outlasts its end")
		}
	})
}

func TestBadRequestsNameTheirCauseAndChangeNothing(t *testing.T) {
	withGateway(t, nil, func(t *testing.T, o operator) {
		key := "/admin/keys/" + o.make(http.StatusCreated, "POST /admin/keys", "{}").ID
		before := o.send("GET /admin/changes", "")
		block := `{"reason": "r", "indexer": "` + o.Net.Indexers()[0].ID().String() + `", `
		for _, c := range [][3]string{
			{"POST /admin/keys", `name=shop`, "not JSON"},
			{"POST /admin/keys", `{} {}`, "not JSON"},
			{"POST /admin/keys", `null`, "JSON object"},
			{"POST /admin/keys", "{\"name\": \"Z\xfcrich\"}", "UTF-8"},
			{"POST /admin/keys", `{"domains": ["a.example"], "domains": []}`, "twice"},
			{"POST /admin/keys", `{"domain": ["a.example"]}`, "domain"},
			{"POST /admin/keys", `{"customer": 7}`, "customer"},
			{"POST /admin/keys", `{"monthly_queries": -1}`, "monthly_queries"},
			{"PATCH " + key, `{"quorum": 9}`, "quorum"},
			{"PATCH " + key, `{"customer": "another"}`, "customer"},
			{"POST " + key + "/rotate", `{"overlap": 60}`, "overlap"},
			{"POST " + key + "/rotate", `{"overlap_seconds": -1}`, "overlap_seconds"},
			{"POST " + key + "/rotate", `{"overlap_seconds": 1e18}`, "overlap_seconds"},
			{"POST " + key + "/rotate?overlap_seconds=60", "", "overlap_seconds"},
			{"POST /admin/keys?monthly_queries=5", "", "monthly_queries"},
			{"POST /admin/blocks", `{"reason": "r"}`, "indexer"},
			{"POST /admin/blocks", `{"reason": "r", "indexer": "attic"}`, "own_indexers"},
			{"POST /admin/blocks", block + `"deployment": ""}`, "deployment"},
			{"POST /admin/blocks", block + `"deployments": []}`, "deployments"},
			{"POST /admin/blocks", block + `"until": "tomorrow"}`, "until"},
			{"POST /admin/blocks", block + `"until": "1999-01-01T00:00:00Z"}`, "until"},
			{"GET /admin/keys?costumer=acme", "", "costumer"},
			{"GET /admin/usage?month=2026-01", "", "month"},
			{"GET /admin/usage?from=01/02/2026", "", "from"},
			{"GET /admin/usage?key=a&key=b", "", "twice"},
			{"GET /admin/usage?format=xlsx", "", "format"},
			{"GET /admin/changes?limit=many", "", "limit"},
		} {
			o.want(http.StatusBadRequest, c[0], c[1], c[2])
		}
		for _, route := range o.adminRoutes("unknown") {
			if strings.Contains(route, "unknown") {
				o.want(http.StatusNotFound, route, "{}", `{"error":`)
			}
		}
		if after := o.send("GET /admin/changes", ""); string(after.Body) != string(before.Body) {
			t.Errorf("the changes were %s, and are %s", before.Body, after.Body)
		}
	})
}

func TestUsageAsCSVKeepsNamesText(t *testing.T) {
	withGateway(t, nil, func(t *testing.T, o operator) {
		o.want(http.StatusOK, "GET /admin/usage", "", `"usage":[]`)
		want := map[string]string{}
		for name, cell := range map[string]string{
			"Zürich, \"shop\"": "Zürich, \"shop\"", "=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)",
			"＝1": "'＝1", "007": "'007", "'a": "''a", "a;=1+1;": "a;'=1+1;", "": "",
		} {
			body, _ := json.Marshal(settings{"name": name})
			key := o.make(http.StatusCreated, "POST /admin/keys", string(body))
			want[key.ID] = cell
			o.answers(key.Key)
			o.answers(key.Key)
		}
		time.Sleep(time.Minute)
		o.want(http.StatusOK, "GET /admin/usage?by=customer", "", fmt.Sprintf(`"queries":%d`, 2*len(want)))
		o.want(http.StatusOK, "GET /admin/usage?by=key", "", `"key_name":"=1+1"`)
		reply := o.want(http.StatusOK, "GET /admin/usage?by=key&format=csv", "")
		rows, err := csv.NewReader(strings.NewReader(string(reply.Body))).ReadAll()
		if err != nil || len(rows) != 1+len(want) || strings.Join(rows[0], ",") != "key,key_name,queries,failed,fees_usd" {
			t.Fatalf("%v: %s", err, reply.Body)
		}
		for _, row := range rows[1:] {
			if cell, known := want[row[0]]; !known || row[1] != cell || row[2] != "2" || row[3] != "0" || !strings.HasPrefix(row[4], "0.0") {
				t.Errorf("got %q, want the name %q", row, cell)
			}
		}
	})
}
