package devnet

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestStatusLimits(t *testing.T) {
	const ok, bad = http.StatusOK, http.StatusBadRequest
	options := Options{Indexers: []IndexerSpec{{}, {Version: "2.0.0"}}}
	onFakeTime(t, options, func(t *testing.T, h *harness, i *Indexer) {
		status := func(query string) reply { return h.post(i.URL()+"status", request(query)) }
		proofs := func(count int, block uint64) reply {
			each := fmt.Sprintf(`{deployment: "%s", blockNumber: %d}`, h.Deployment(), block)
			return status(`{publicProofsOfIndexing(requests: [` + strings.Repeat(each, count) + `]) {proofOfIndexing}}`)
		}
		const version = "{version{version}}"
		wantReply(t, status(version+strings.Repeat(" ", 5000)), ok, "0.44.0")
		wantReply(t, status(version+strings.Repeat(" ", maxStatusBytes)), bad, "Invalid status query:")
		wantReply(t, h.post(h.Indexers()[1].URL()+"status", request(version+strings.Repeat(" ", 5000))), bad, "Invalid status query:")
		wantReply(t, status("{"), bad, "Invalid status query:")
		wantReply(t, status("{...F ...F} fragment F on Query "+version), bad, "Invalid status query:")
		wantReply(t, status("{...F} fragment F on Query {__typename}"), bad, "Unsupported status query fields:")
		wantReply(t, status(`{indexingStatuses(subgraphs: ["QmUnknown"]) {subgraph}}`), ok, `"indexingStatuses":[]`)
		wantReply(t, status(`{indexingStatuses(subgraphs: []) {subgraph}}`), ok, h.Deployment().String())
		wantReply(t, proofs(10, 5000), ok, POI(h.Deployment(), 5000).String())
		wantReply(t, proofs(11, 5000), ok, "query is too expensive")
		wantReply(t, proofs(1, h.Head().Number+1), ok, "Null value resolved for non-null field")
		i.SetFault(FaultWrongPOI)
		wantReply(t, proofs(1, 5000), ok, WrongPOI(h.Deployment(), 5000).String())
	})
}

func TestCostLimits(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{CostModel: "default => $P;", CostGlobals: `{"P":"0.0002"}`}), func(t *testing.T, h *harness, i *Indexer) {
		cost := func(count int) reply {
			ids := strings.Repeat(`"`+h.Deployment().String()+`" `, count)
			return h.post(i.URL()+"cost", request(`{costModels(deployments: [`+ids+`]) {model variables}}`))
		}
		wantReply(t, cost(200), http.StatusOK, `{"model":"default => $P;","variables":{"P":"0.0002"}}`)
		wantReply(t, cost(201), http.StatusOK, "Batch size 201 exceeds maximum allowed (200)")
		wantReply(t, h.ask(i, Query), http.StatusBadRequest, "Expected value: 400000000000000.")
		i.SetCostModel("")
		wantReply(t, cost(1), http.StatusOK, `"costModels":[]`)
	})
}

func TestGetRoutesShareARateLimit(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		get := func(path string) reply { return h.send(http.MethodGet, i.URL()+path, "") }
		for range 2 {
			for path, fragment := range map[string]string{
				"": "up and running", "version": "2.2.1", "info": "publicKey", "healthz": "graph_node",
				"subgraph/health/" + h.Deployment().String(): "healthy",
			} {
				wantReply(t, get(path), http.StatusOK, fragment)
			}
		}
		wantReply(t, get("version"), http.StatusTooManyRequests, "")
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
		time.Sleep(100 * time.Millisecond)
		wantReply(t, get("subgraph/health/QmUnknown"), http.StatusNotFound, "")
	})
}
