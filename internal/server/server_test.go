package server_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const specType = "application/graphql-response+json"

// onFakeTime runs a test in a bubble, where a pause of the machine passes none of
// the gateway's deadlines.
func onFakeTime(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

func start(t *testing.T, edit func(gatewaytest.Settings)) *gatewaytest.Gateway {
	network := gatewaytest.Network(t, devnet.Options{InMemory: true})
	return gatewaytest.StartOnPipes(t, network, network.Dial, edit)
}

func gzipped(text string) string {
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	_, _ = io.WriteString(writer, text)
	_ = writer.Close()
	return out.String()
}

func TestEveryQueryRoute(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		subgraph, deployment, pinned := g.Net.Subgraph().String(), g.Net.Deployment(), g.Net.Indexers()[4]
		for _, c := range []struct{ path, authorization string }{
			{"/api/subgraphs/id/" + subgraph, "Bearer " + devnet.APIKey},
			{"/api/subgraphs/id/" + subgraph + "/", "bEARER  " + devnet.APIKey},
			{"/api/deployments/id/" + deployment.String(), "Bearer " + devnet.APIKey},
			{"/api/" + devnet.APIKey + "/subgraphs/id/" + subgraph, ""},
			{"/api/" + devnet.APIKey + "/deployments/id/" + graph.Hash(deployment).String(), ""},
			{"/api/ignored/subgraphs/id/" + subgraph, "Bearer " + devnet.APIKey},
		} {
			if got := g.Post(t, c.path, devnet.Query, "Authorization", c.authorization).Answer(t); got.Deployment != deployment {
				t.Errorf("%s: served %s", c.path, got.Deployment)
			}
		}
		reply := g.Post(t, "/api/deployments/id/"+deployment.String()+"/indexers/id/"+pinned.ID().String(), devnet.Query)
		reply.Answer(t)
		if paid := reply.Receipts(t); len(paid) != 1 || paid[0].Indexer != pinned.ID() || paid[0].Value != graph.NewWei(4e14) {
			t.Errorf("want the whole budget for %s, got %+v", pinned.ID(), paid)
		}
		if g.Stop(); strings.Contains(g.Log(), devnet.APIKey) {
			t.Error("the key is in the log")
		}
	})
}

func TestClientCanCheckTheAttestationAndTheReceipts(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		body := "{ \"extensions\": {\"x\": 1.50},\n \"query\": \"{ tokens { name } }\" }\n"
		reply := g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(g.Net), body, "cf-ray", "ray-1")
		var attestation graph.Attestation
		if err := json.Unmarshal([]byte(reply.Header.Get("graph-attestation")), &attestation); err != nil {
			t.Fatalf("%v: %s", err, reply.Body)
		}
		g.Stop()
		digests := map[graph.Hash]graph.Wei{}
		var allocation graph.AllocationID
		for _, indexer := range g.Net.Indexers() {
			for _, seen := range indexer.Receipts() {
				digests[seen.Digest] = seen.Value
			}
			if indexer.ID().String() == reply.Header.Get("graph-indexer") {
				allocation = indexer.Allocation(g.Net.Deployment())
			}
		}
		domain := graph.NewAttestationDomain(devnet.ChainID, g.Net.Contracts().DisputeManager)
		if err := domain.Verify(&attestation, allocation, g.Net.Deployment(), graph.Keccak256([]byte(body)), graph.Keccak256(reply.Body)); err != nil {
			t.Error(err)
		}
		for _, receipt := range reply.Receipts(t) {
			if digests[receipt.Digest] != receipt.Value {
				t.Errorf("no indexer saw %+v", receipt)
			}
		}
		var indexed struct{ Number, Timestamp int64 }
		if err := json.Unmarshal([]byte(reply.Header.Get("graph-indexed")), &indexed); err != nil || len(reply.Receipts(t)) < 2 ||
			g.Net.Block(uint64(indexed.Number)).Time.Unix() != indexed.Timestamp || reply.Header.Get("x-request-id") != "ray-1" ||
			reply.Header.Get("graph-deployment") != g.Net.Deployment().String() || reply.Header.Get("Content-Type") != "application/json" {
			t.Errorf("headers: %v", reply.Header)
		}
		for name := range reply.Header {
			if name = strings.ToLower(name); strings.HasPrefix(name, "graph-") && !strings.Contains(reply.Header.Get("Access-Control-Expose-Headers"), name) {
				t.Errorf("browsers cannot read %s", name)
			}
		}
	})
}

func TestOrdinaryRequestsJustWork(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		path, plain := gatewaytest.SubgraphPath(g.Net), gatewaytest.Body(devnet.Query)
		const withVariable = `"query":"query($n: Int!) { _meta { deployment block { number } } tokens(first: $n) { symbol } }"`
		for name, c := range map[string]struct {
			body    string
			headers []string
		}{
			"null variables":      {strings.Replace(plain, "{", `{"variables":null,"operationName":null,`, 1), nil},
			"string variables":    {`{` + withVariable + `,"variables":"{\"n\":2}"}`, nil},
			"several operations":  {`{"query":"query A { nothing } query B ` + devnet.Query + `","operationName":"B"}`, nil},
			"byte-order mark":     {"\ufeff" + plain, nil},
			"charset":             {plain, []string{"Content-Type", "application/json; charset=UTF-8"}},
			"application/graphql": {devnet.Query, []string{"Content-Type", "application/graphql"}},
			"unlabelled":          {plain, []string{"Content-Type", ""}},
			"a page's fetch":      {plain, []string{"Content-Type", "text/plain;charset=UTF-8", "Origin", "https://example.com"}},
			"gzip":                {gzipped(plain), []string{"Content-Encoding", "gzip"}},
			"large":               {plain + strings.Repeat(" ", 200_000), nil},
		} {
			t.Log(name)
			g.Do(t, http.MethodPost, path, c.body, c.headers...).Answer(t)
		}
		g.Do(t, http.MethodGet, path+"?query="+url.QueryEscape(devnet.Query), "", "Content-Type", "").Answer(t)

		reply := g.Query(t, "{ swaps(first: 100) { id } }", "Accept-Encoding", "br, gzip;q=0.8")
		inflated, err := gzip.NewReader(bytes.NewReader(reply.Body))
		if err != nil || reply.Header.Get("Content-Encoding") != "gzip" {
			t.Fatalf("not gzip: %v", err)
		}
		if body, err := io.ReadAll(inflated); err != nil || !strings.Contains(reply.Header.Get("graph-attestation"), graph.Keccak256(body).String()) {
			t.Errorf("the inflated answer is not the attested one: %v", err)
		}
	})
}

func TestRefusalsNameTheCauseAndPayNobody(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		const restricted, shutOff, capped = "11111111111111111111111111111111", "22222222222222222222222222222222", "33333333333333333333333333333333"
		const otherSubgraph, otherDeployment = "4JruhWH1ZdwvUuMg2xCmtnZQYYHvmEq6cmTcZkpM6pW", "QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz"
		g := start(t, func(s gatewaytest.Settings) {
			s["payment_required"], s["limits"] = true, map[string]int{"max_request_bytes": 100_000}
			s["api_keys"] = []map[string]any{
				{"key": devnet.APIKey},
				{"key": restricted, "domains": []string{"*.example.com"}, "subgraphs": []string{otherSubgraph}},
				{"key": shutOff, "query_status": "SERVICE_SHUTOFF"},
				{"key": capped, "monthly_cap_usd": 1e-7},
			}
		})
		path, deployment, good := gatewaytest.SubgraphPath(g.Net), "/api/deployments/id/"+g.Net.Deployment().String(), gatewaytest.Body(devnet.Query)
		as := func(key string, more ...string) []string {
			return append([]string{"Authorization", "Bearer " + key}, more...)
		}
		site := as(restricted, "Origin", "https://app.example.com")
		for _, c := range []struct {
			path, body    string
			headers       []string
			code, message string
			status        int
		}{
			{path, good, []string{"Authorization", ""}, "UNAUTHENTICATED", "auth error: missing authorization header", 401},
			{path, good, []string{"Authorization", "Basic eA=="}, "UNAUTHENTICATED", "auth error: invalid authorization header", 401},
			{path, good, as(""), "UNAUTHENTICATED", "auth error: missing API key", 401},
			{path, good, as("nope"), "UNAUTHENTICATED", "auth error: malformed API key", 401},
			{path, good, as(strings.Repeat("f", 32)), "UNAUTHENTICATED", "auth error: API key not found", 401},
			{path, good, as(shutOff), "PAYMENT_REQUIRED", "auth error: payment required for subsequent requests for this API key", 402},
			{path, good, as(capped), "PAYMENT_REQUIRED", "auth error: spend limit exceeded for this API key", 402},
			{path, good, as(restricted, "Origin", "https://example.org"), "FORBIDDEN", "auth error: domain not authorized by user", 403},
			{path, good, as(restricted), "FORBIDDEN", "auth error: domain not authorized by user: the key is limited to domains, and the request has no Origin header", 403},
			{path, good, site, "FORBIDDEN", "auth error: subgraph not authorized by user", 403},
			{deployment, good, site, "FORBIDDEN", "auth error: deployment not authorized by user", 403},
			{"/api/subgraphs/id/" + otherSubgraph, good, site, "NOT_FOUND", "subgraph not found: " + otherSubgraph, 404},
			{"/api/subgraphs/id/0", good, nil, "NOT_FOUND", "subgraph not found: invalid subgraph ID: 0", 404},
			{"/api/subgraphs/id/" + otherDeployment, good, nil, "NOT_FOUND", "subgraph not found: invalid subgraph ID: " + otherDeployment + " (this is a deployment ID", 404},
			{"/api/deployments/id/" + otherSubgraph, good, nil, "NOT_FOUND", "subgraph not found: invalid deployment ID: " + otherSubgraph + " (this is a subgraph ID", 404},
			{deployment + "/indexers/id/" + graph.IndexerID{1}.String(), good, nil, "NO_INDEXERS", "no indexers found", 502},
			{path, "{", nil, "BAD_QUERY", "bad query: ", 400},
			{path, gatewaytest.Body("{ a "), nil, "BAD_QUERY", "bad query: ", 400},
			{path + "/explain", "[" + good + "]", nil, "BAD_QUERY", "bad query: a batch is not allowed here", 400},
			{path, gatewaytest.Body("subscription { a }"), nil, "BAD_QUERY", "bad query: subscription", 400},
			{path, gatewaytest.Body(strings.Repeat("{a", 300) + strings.Repeat("}", 300)), nil, "BAD_QUERY", "bad query: ", 400},
			{path, gatewaytest.Body("{ ...A } fragment A on Query { ...B } fragment B on Query { ...A }"), nil, "BAD_QUERY", "bad query: ", 400},
			{path, `{"query":"{ a }","query":"{ b }"}`, nil, "BAD_QUERY", "bad query: ", 400},
			{path, good, []string{"graph-min-block", "0x10"}, "BAD_QUERY", "bad query: graph-min-block", 400},
			{path, good, []string{"graph-max-seconds-behind", "-1"}, "BAD_QUERY", "bad query: graph-max-seconds-behind", 400},
			{path, good, []string{"graph-exclude-indexers", "bob"}, "BAD_QUERY", "bad query: graph-exclude-indexers", 400},
			{path, good, []string{"Content-Encoding", "br"}, "BAD_QUERY", "bad query: unsupported Content-Encoding br", 415},
			{path, good, []string{"Content-Encoding", "gzip"}, "BAD_QUERY", "bad query: failed to read the request body", 400},
			{path, good + strings.Repeat(" ", 100_000), nil, "TOO_LARGE", "bad query: the request is larger than 100000 bytes", 413},
			{path, gzipped(good + strings.Repeat(" ", 5_000_000)), []string{"Content-Encoding", "gzip"}, "TOO_LARGE", "bad query: the request is larger", 413},
			{"/api/x402/subgraphs/id/" + otherSubgraph, good, nil, "NOT_FOUND", "auth error: x402 payments are not enabled", 404},
		} {
			legacyStatus := http.StatusOK
			notARequest := slices.Contains([]string{"{", "[" + good + "]", `{"query":"{ a }","query":"{ b }"}`}, c.body) || slices.Contains(c.headers, "Content-Encoding")
			if c.status == http.StatusRequestEntityTooLarge || notARequest {
				legacyStatus = c.status
			}
			for accept, status := range map[string]int{specType + ", application/json;q=0.9": legacyStatus, specType: c.status} {
				reply := g.Do(t, http.MethodPost, c.path, c.body, append([]string{"Accept", accept}, c.headers...)...)
				if failure := reply.Failure(); failure == nil || !strings.HasPrefix(failure.Message, c.message) || failure.Extensions.Code != c.code ||
					reply.Status != status || reply.Header.Get("Access-Control-Allow-Origin") != "*" {
					t.Errorf("want %d %s %q\ngot %d %.300s", status, c.code, c.message, reply.Status, reply.Body)
				}
			}
		}
		g.Stop()
		if count, _ := g.Net.Totals(); count != 0 {
			t.Errorf("%d receipts were sent", count)
		}
	})
}

func TestSmallRoutesAndMetrics(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		rule := map[string]string{"deployment": "QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz", "indexer": graph.IndexerID{1}.String()}
		g := start(t, func(s gatewaytest.Settings) { s["blocklist"] = []map[string]string{rule} })
		blocklist, _ := json.Marshal([]map[string]string{rule})
		for path, want := range map[string]string{
			"/": "Ready to roll!", "/ready": "Ready", "/budget": "0.00004", "/blocklist": string(blocklist), "/SKILL.md": "---\nname: ", "/metrics": "404",
		} {
			if reply := g.Do(t, http.MethodGet, path, ""); !strings.HasPrefix(string(reply.Body), want) || reply.Header.Get("Access-Control-Allow-Origin") != "*" {
				t.Errorf("%s: %s", path, reply.Body)
			}
		}
		preflight := g.Do(t, http.MethodOptions, gatewaytest.SubgraphPath(g.Net), "", "Access-Control-Request-Headers", "authorization,graph-min-block")
		if preflight.Status != http.StatusOK || preflight.Header.Get("Access-Control-Allow-Headers") != "authorization,graph-min-block" {
			t.Errorf("preflight: %d %v", preflight.Status, preflight.Header)
		}

		labels := `{deployment="` + g.Net.Deployment().String() + `",indexer="` + g.Query(t, devnet.Query).Header.Get("graph-indexer") + `"} `
		g.Query(t, "{")
		g.Query(t, devnet.Query, "Authorization", "")
		g.Stop()
		metrics := gatewaytest.Direct(g.App.Private()).Do(t, http.MethodGet, "/metrics", "").Body
		for _, want := range []string{
			"gw_client_query_ok 1\n", "gw_client_query_err 1\n", "gw_client_query_duration_count 2\n", "gw_avg_query_fees ", `gw_blocks_per_minute{chain="devnet"} `,
			"gw_indexer_query_ok" + labels + "1\n", "gw_indexer_query_err" + labels + "0\n", "gw_indexer_query_duration_count" + labels + "1\n",
		} {
			if !bytes.Contains(metrics, []byte(want)) {
				t.Errorf("the metrics lack %q", want)
			}
		}
		parser := expfmt.NewTextParser(model.LegacyValidation)
		families, err := parser.TextToMetricFamilies(bytes.NewReader(metrics))
		// How many are asked varies: a lag of one block shows only if its probe ends after the head's.
		asked, _ := g.Net.Totals()
		if pairs := families["gw_indexer_query_duration"].GetMetric(); err != nil || asked == 0 || len(pairs) != asked {
			t.Errorf("Prometheus's parser reads %d pairs of %d: %v", len(pairs), asked, err)
		} else if buckets := pairs[0].GetHistogram().GetBucket(); len(buckets) != 12 || buckets[10].GetUpperBound() != 10_000 || buckets[10].GetCumulativeCount() != 1 {
			t.Errorf("buckets %v", buckets)
		}
		for _, name := range strings.Fields("request_id selector result response_time_ms internal_latency_ms total_fees_grt total_fees_usd " +
			"user_address indexer deployment allocation url seconds_behind fee") {
			if !strings.Contains(g.Log(), `"`+name+`":`) {
				t.Errorf("the log lacks %s", name)
			}
		}
	})
}
