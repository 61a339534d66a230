package crosscheck_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

// ranked returns n indexers that differ only in speed, the fastest first.
func ranked(n int) []devnet.IndexerSpec {
	specs := make([]devnet.IndexerSpec, n)
	for i := range specs {
		specs[i] = devnet.IndexerSpec{
			Name: fmt.Sprint("indexer-", i), Latency: time.Duration(20+10*i) * time.Millisecond, StakeGRT: 1e6, CostModel: "default => 0.00001;",
		}
	}
	return specs
}

type editor = func(*devnet.Network, gatewaytest.Settings)

// audited runs a test on fake time, against a gateway that audits as it does by default.
func audited(t *testing.T, options devnet.Options, edit editor, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	t.Parallel()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, options)
		g := gatewaytest.Launch(t, network, true, func(s gatewaytest.Settings) {
			if gatewaytest.Audited(s); edit != nil {
				edit(network, s)
			}
		})
		g.AwaitReady(t)
		time.Sleep(5 * time.Second) // for every probe
		test(t, g)
	})
}

// owning makes the first n indexers' graph-nodes the gateway's own.
func owning(n int) editor {
	return func(network *devnet.Network, s gatewaytest.Settings) {
		var own []map[string]any
		for _, node := range network.Indexers()[:n] {
			own = append(own, map[string]any{"name": node.Name(), "url": node.GraphNodeURL(), "deployments": []graph.DeploymentID{network.Deployment()}})
		}
		s["own_indexers"] = own
	}
}

// wrongAnswers sends queries at a steady rate, and counts the answers that lack a row.
func wrongAnswers(t *testing.T, g *gatewaytest.Gateway, queries int, every time.Duration, headers ...string) (wrong int) {
	t.Helper()
	for range queries {
		reply := g.Query(t, devnet.Query, headers...)
		if reply.Answer(t); devnet.LacksRow(reply.Body) {
			wrong++
		}
		time.Sleep(every)
	}
	return wrong
}

type targetStatus struct {
	Agreement standing.Agreement
	Indexers  []standing.Pair
}

func statusOf(t *testing.T, g *gatewaytest.Gateway) (status targetStatus, blamed []graph.IndexerID) {
	t.Helper()
	if err := json.Unmarshal(g.Do(t, http.MethodGet, gatewaytest.SubgraphPath(g.Net)+"/status", "").Body, &status); err != nil {
		t.Fatal(err)
	}
	for _, pair := range status.Indexers {
		if pair.Reason == graph.ReasonDisagrees {
			blamed = append(blamed, pair.Indexer)
		}
	}
	return status, blamed
}

func wantAgreement(t *testing.T, g *gatewaytest.Gateway, agreement standing.Agreement, blames int) {
	t.Helper()
	if status, blamed := statusOf(t, g); status.Agreement != agreement || len(blamed) != blames {
		t.Fatalf("got %q with %v blamed, want %q with %d; %+v", status.Agreement, blamed, agreement, blames, g.App.Auditor().Report())
	}
}
