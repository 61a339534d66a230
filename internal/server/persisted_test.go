package server_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/testkit/gatewaytest"
)

var (
	persisted   = fmt.Sprintf(`{"persistedQuery":{"version":1,"sha256Hash":"%x"}}`, sha256.Sum256([]byte(devnet.Query)))
	hashOnly    = `{"variables":{},"extensions":` + persisted + `}`
	registering = withHash(devnet.Query)
)

func withHash(query string) string {
	return `{"extensions":` + persisted + "," + gatewaytest.Body(query)[1:]
}

func wantUnknownHash(t *testing.T, reply gatewaytest.Reply) {
	t.Helper()
	if failure := reply.Failure(); failure == nil || failure.Message != "PersistedQueryNotFound" || failure.Extensions.Code != "PERSISTED_QUERY_NOT_FOUND" ||
		reply.Status != http.StatusOK || reply.Header.Get("Cache-Control") != "no-store" {
		t.Errorf("got %d %s with %v", reply.Status, reply.Body, reply.Header)
	}
}

func TestPersistedQueries(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		otherKey := strings.Repeat("1", 32)
		g := start(t, func(s gatewaytest.Settings) {
			s["api_keys"] = []gatewaytest.Settings{{"key": devnet.APIKey}, {"key": otherKey}}
		})
		path := gatewaytest.SubgraphPath(g.Net)
		byGet := path + "?extensions=" + url.QueryEscape(persisted)

		planted := g.Do(t, http.MethodPost, path, withHash("{ swaps { id } }"))
		if failure := planted.Failure(); planted.Status != http.StatusBadRequest || failure.Extensions.Code != "PERSISTED_QUERY_HASH_MISMATCH" {
			t.Errorf("got %d %s", planted.Status, planted.Body)
		}
		wantUnknownHash(t, g.Do(t, http.MethodPost, path, hashOnly))
		wantUnknownHash(t, g.Do(t, http.MethodPost, path+"/explain", hashOnly))
		wantUnknownHash(t, g.Do(t, http.MethodGet, byGet, "", "Accept", specType))
		metrics := string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body)
		if paid, _ := g.Net.Totals(); paid != 0 || queriesUsed(t, g) != 0 || !strings.Contains(metrics, "\ngw_client_query_err 0\n") {
			t.Errorf("the refusals cost %d receipts, or count as queries", paid)
		}

		for _, reply := range []gatewaytest.Reply{
			g.Do(t, http.MethodPost, path, registering), g.Do(t, http.MethodPost, path, hashOnly), g.Do(t, http.MethodGet, byGet, ""),
		} {
			reply.Answer(t)
			var attestation graph.Attestation
			if err := json.Unmarshal([]byte(reply.Header.Get("graph-attestation")), &attestation); err != nil ||
				attestation.RequestCID != graph.Keccak256([]byte(gatewaytest.Body(devnet.Query))) {
				t.Errorf("the attestation is of another request: %v", err)
			}
		}
		if reply := g.Do(t, http.MethodPost, path+"/explain", hashOnly); !strings.Contains(string(reply.Body), `"picked"`) {
			t.Errorf("explain: %s", reply.Body)
		}
		wantUnknownHash(t, g.Do(t, http.MethodPost, path, hashOnly, "Authorization", "Bearer "+otherKey))
	})
}

func TestPersistedQueriesShareTheCache(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := startWithOne(t, time.Millisecond, func(s gatewaytest.Settings) { s["cache"] = gatewaytest.Settings{} })
		path := gatewaytest.SubgraphPath(g.Net)
		g.Do(t, http.MethodPost, path, registering).Answer(t)
		if reply := g.Do(t, http.MethodGet, path+"?extensions="+url.QueryEscape(persisted), ""); reply.Header.Get("Graph-Cache") != "hit" || reply.Header.Get("Etag") == "" {
			t.Errorf("got %v", reply.Header)
		}
		codes, _ := codesOf(t, g.Do(t, http.MethodPost, path, batchOf(hashOnly, gatewaytest.Body(devnet.Query))))
		if paid, _ := g.Net.Totals(); codes != "ok ok" || paid != 1 || queriesUsed(t, g) != 4 {
			t.Errorf("%s for %d receipts", codes, paid)
		}
	})
}

func TestX402ChargesNothingForAnUnknownHashOrABatch(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, payment := s.gateway(t, nil), paying(facilitator.Payer().Pay())
		wantUnknownHash(t, g.Do(t, http.MethodPost, s.path, hashOnly, payment...))
		if reply := g.Do(t, http.MethodPost, s.path, "["+registering+"]", payment...); !strings.Contains(string(reply.Body), "a batch is not allowed here") {
			t.Errorf("a batch got %s", reply.Body)
		}
		s.wantTotals(t, 0, 0)
		g.Do(t, http.MethodPost, s.path, registering, payment...).Answer(t)
		g.Do(t, http.MethodPost, s.path, hashOnly, paying(facilitator.Payer().Pay())...).Answer(t)
		s.wantTotals(t, 2, 2)
	})
}
