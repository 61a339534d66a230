package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/testkit/gatewaytest"
)

type payment struct {
	indexer    graph.IndexerID
	allocation graph.AllocationID
	value      graph.Wei
}

func TestEveryReceiptIsExportedOnce(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{})
	g := startGateway(t, writeConfig(t, network, nil))
	faults := []devnet.Fault{devnet.FaultNone, devnet.FaultForged, devnet.Fault5xx, devnet.FaultNoEscrow, devnet.FaultNoAttestation}
	const perFault = 8
	for i, fault := range faults {
		network.Indexers()[i].SetFault(fault)
		var clients sync.WaitGroup
		for range perFault {
			clients.Go(func() { g.Post(t, gatewaytest.SubgraphPath(network), devnet.Query).Answer(t) })
		}
		clients.Wait()
	}
	g.stopFlushed(t)

	seen, exported, ids := map[payment]int{}, map[payment]int{}, map[string]bool{}
	for _, indexer := range network.Indexers() {
		for _, receipt := range indexer.Receipts() {
			allocation, _ := receipt.Collection.Allocation()
			seen[payment{indexer.ID(), allocation, receipt.Value}]++
		}
	}
	for _, query := range exportedQueries(t, network.KafkaAddr()) {
		if query.User != dispatch.AuditUser { // an audit's receipts count too
			ids[query.RecordID] = true
			if query.Result != "success" || query.APIKey != devnet.APIKey || *query.Subgraph != network.Subgraph() {
				t.Errorf("record: %+v", query)
			}
		}
		for _, attempt := range query.Attempts {
			if !attempt.Fee.IsZero() { // else it never connected, and no receipt left
				exported[payment{attempt.Indexer, attempt.Allocation, attempt.Fee}]++
			}
		}
	}
	if len(ids) != len(faults)*perFault {
		t.Errorf("%d distinct records for %d queries", len(ids), len(faults)*perFault)
	}
	if len(seen) == 0 || !maps.Equal(seen, exported) {
		t.Errorf("indexers saw %v\nKafka has %v", seen, exported)
	}
}

func TestSigtermFinishesTheQueriesInFlight(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{Indexers: devnet.DefaultIndexers()[:1]})
	g := startGateway(t, writeConfig(t, network, nil))
	indexer := network.Indexers()[0]
	indexer.SetFault(devnet.FaultHang)
	var client sync.WaitGroup
	client.Go(func() { g.Post(t, gatewaytest.SubgraphPath(network), devnet.Query).Answer(t) })
	for indexer.Queries() == 0 && !t.Failed() {
		g.Do(t, http.MethodGet, "/", "")
	}
	client.Go(func() {
		g.Await(t, `"msg":"draining"`)
		indexer.SetFault(devnet.FaultNone)
	})
	g.stopFlushed(t)
	client.Wait()
	_, paid := indexer.Totals()
	if queries := exportedQueries(t, network.KafkaAddr()); len(queries) != 1 || queries[0].Attempts[0].Fee != paid {
		t.Errorf("want one record of %s wei, got %+v", paid, queries)
	}
}

func TestDevPrintsWorkingCommands(t *testing.T) {
	t.Parallel()
	dev := run(t, "dev", "--port=0", "--private-port=0")
	curl := dev.Await(t, `curl -i (\S+) -H 'Authorization: (.+?)' -H 'Content-Type: (.+?)' -d '(.+)'\n`)
	client := gatewaytest.Client{URL: curl[1], HTTP: newHTTPClient(t)}
	reply := client.Do(t, http.MethodPost, "", curl[4], "Authorization", curl[2], "Content-Type", curl[3])
	var answer struct {
		Data struct{ Tokens []json.RawMessage }
	}
	if err := json.Unmarshal(reply.Body, &answer); err != nil || len(answer.Data.Tokens) != 3 || reply.Header.Get("graph-attestation") == "" {
		t.Fatalf("status %d: %s", reply.Status, reply.Body)
	}
	tail := run(t, "tail", "--follow", dev.Await(t, `gateway tail (\S+)\n`)[1])
	tail.Await(t, `"gateway_queries".*`+regexp.QuoteMeta(reply.Header.Get("x-request-id")))
	tail.Await(t, `"gateway_attestations"`)
	tail.Await(t, `"gateway_ravs"`)
	tail.Await(t, `"gateway_indexer_fees_hourly"`)
	tail.Stop(t)
	dev.Stop(t)
}

func TestBadConfigNamesItsKey(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	for want, edit := range map[string]func(gatewaytest.Settings){
		"receipts.signer":   func(s gatewaytest.Settings) { s["receipts"].(map[string]any)["chain_id"] = 42161 },
		"query_fees_target": func(s gatewaytest.Settings) { s["query_fees_target"] = "cheap" },
		"security.protocol": func(s gatewaytest.Settings) {
			s["kafka"] = map[string]string{"bootstrap.servers": "127.0.0.1:1", "security.protocol": "pigeon"}
		},
	} {
		p := run(t, writeConfig(t, network, edit))
		if err := p.Wait(t); err == nil || !strings.Contains(p.Log(), want) {
			t.Errorf("want a failure that names %s, got %v: %s", want, err, p.Log())
		}
	}
	g := startGateway(t, writeConfig(t, network, func(s gatewaytest.Settings) { s["legacy_verifier"] = "0x" }))
	g.Await(t, `"level":"WARN".*legacy_verifier`)
}
