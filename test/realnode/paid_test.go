package realnode

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// testPaid puts indexer-service between the gateway and a node of startFaulty.
func testPaid(t *testing.T, s *Stack, node *Node) {
	service := startService(t, node, faulty...)
	g := startGateway(t, s, service.settings())

	t.Run("a receipt is stored and the answer attested", func(t *testing.T) {
		reply := g.wantAsNode(t, node, Healthy, newestSwap)
		receipts := reply.Receipts(t)
		if len(receipts) != 1 {
			t.Fatalf("got receipts %v", receipts)
		}
		wantAttested(t, reply, newestSwap, s.Deployment(Healthy))
		service.awaitReceipt(t, receipts[0])
	})
	testEitherPath(t, g, node, service.settings())

	t.Run("a mistake costs one receipt", func(t *testing.T) {
		if reply := g.ask(t, Healthy, tooMany(50)); len(reply.Receipts(t)) != 1 {
			t.Errorf("got receipts %v", reply.Receipts(t))
		}
	})
	t.Run("a mistake to an own node costs nothing", func(t *testing.T) {
		both := service.settings()
		maps.Copy(both, own([]*Node{node}, Healthy))
		if reply := startGateway(t, s, both).wantAsNode(t, node, Healthy, tooMany(50)); len(reply.Receipts(t)) > 0 {
			t.Errorf("got receipts %v", reply.Receipts(t))
		}
	})

	node.Database.SetCut(true)
	t.Run("the node is cut from its database", func(t *testing.T) { g.wantRetryable(t, 5*time.Second) })
	node.Kill()
	t.Run("the node is down", func(t *testing.T) { g.wantRetryable(t, 5*time.Second) })
	node.Database.SetCut(false)
	node.Start()
	node.awaitAnswer(t)
	t.Run("the node is back", func(t *testing.T) { Eventually(t, recovery, g.serves(t)) })

	const other = "0x9999999999999999999999999999999999999999"
	for name, c := range map[string]struct {
		edit   func(settings)
		reason graph.Reason
		logged string
	}{
		"data service":    {func(c settings) { c["subgraph_service"] = other }, graph.ReasonPaymentRefused, "Invalid data_service"},
		"payer":           {func(c settings) { c["receipts"].(settings)["payer"] = other }, graph.ReasonPaymentRefused, "Invalid payer"},
		"collector":       {func(c settings) { c["receipts"].(settings)["verifier"] = other }, graph.ReasonPaymentRefused, "No sender found"},
		"dispute manager": {func(c settings) { c["attestations"].(settings)["dispute_manager"] = other }, graph.ReasonBadAttestation, ""},
	} {
		t.Run("a wrong "+name, func(t *testing.T) {
			config := service.settings()
			c.edit(config)
			g := startGateway(t, s, config)
			reply := g.ask(t, Healthy, newestSwap)
			if f := reply.Failure(); f == nil || len(f.Extensions.Indexers) != 1 || f.Extensions.Indexers[0].Reason != c.reason {
				t.Errorf("want %s, got %s", c.reason, reply.Body)
			}
			if g.Stop(); !strings.Contains(g.Log(), c.logged) {
				t.Errorf("want %q in the log:\n%s", c.logged, g.Log())
			}
		})
	}
}

// wantAttested verifies a reply as a client would.
func wantAttested(t *testing.T, reply gatewaytest.Reply, query string, deployment graph.DeploymentID) {
	t.Helper()
	var attestation graph.Attestation
	if err := json.Unmarshal([]byte(reply.Header.Get("graph-attestation")), &attestation); err != nil {
		t.Fatalf("graph-attestation: %v", err)
	}
	manager, _ := graph.ParseAddress(disputeManager) // the constant is valid
	request, response := graph.Keccak256([]byte(gatewaytest.Body(query))), graph.Keccak256(reply.Body)
	domain := graph.NewAttestationDomain(devnet.ChainID, manager)
	if err := domain.Verify(&attestation, allocationOf(t, deployment, allocationEpoch), deployment, request, response); err != nil {
		t.Error(err)
	}
}

// awaitReceipt returns once the receipt is where tap-agent would find it.
func (s *service) awaitReceipt(t *testing.T, receipt gatewaytest.Receipt) {
	t.Helper()
	// The division fails while there is no such row.
	statement := fmt.Sprintf("select 1 / count(*) from tap_horizon_receipts where value = %s and collection_id = '%024d%x'",
		receipt.Value, 0, receipt.Allocation[:])
	Eventually(t, patience, func() error {
		_, err := s.stack.postgres.Run(s.database, "-c", statement)
		return err
	})
}
