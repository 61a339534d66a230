package dispatch_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// withOwn makes the first indexer's graph-node, and the second with its free
// token, the gateway's own.
func withOwn(t *testing.T, keepNetwork bool, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: equals(4)})
		node, service, deployments := network.Indexers()[0], network.Indexers()[1], []graph.DeploymentID{network.Deployment()}
		g := launch(t, network, func(s gatewaytest.Settings) {
			setOwn(s, keepNetwork, deployments, node)
			s["own_indexers"] = []map[string]any{
				{"name": "node", "url": node.GraphNodeURL(), "deployments": deployments},
				{"name": "service", "url": service.URL(), "auth": service.Token(), "deployments": deployments},
			}
		})
		time.Sleep(5 * time.Second) // for every probe
		test(t, g)
	})
}

// setOwn makes some indexers' graph-nodes the gateway's own, with versions behind the alias.
func setOwn(s gatewaytest.Settings, keepNetwork bool, versions []graph.DeploymentID, nodes ...*devnet.Indexer) {
	if !keepNetwork {
		gatewaytest.WithoutNetwork(s)
	}
	var own []map[string]any
	for _, node := range nodes {
		own = append(own, map[string]any{"name": node.Name(), "url": node.GraphNodeURL(), "deployments": versions})
	}
	s["aliases"], s["own_indexers"] = map[string][]graph.DeploymentID{"acme/swaps": versions}, own
}

// withNodes runs a test against a gateway that has only the network's graph-nodes,
// as its own. prepare runs before it starts, and may give the alias's versions.
func withNodes(t *testing.T, options devnet.Options, prepare func(*devnet.Network) []graph.DeploymentID, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Parallel()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, options)
		versions := []graph.DeploymentID{network.Deployment()}
		if prepare != nil {
			versions = append(prepare(network), versions...)
		}
		test(t, launch(t, network, func(s gatewaytest.Settings) { setOwn(s, false, versions, network.Indexers()...) }))
	})
}

// ownAndPaid runs a test twice, with the indexers as own nodes and on the network.
// Either way the alias names the deployment.
func ownAndPaid(t *testing.T, options devnet.Options, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Run("own", func(t *testing.T) { withNodes(t, options, nil, test) })
	t.Run("paid", func(t *testing.T) {
		t.Parallel()
		options := options
		options.InMemory = true
		synctest.Test(t, func(t *testing.T) {
			network := gatewaytest.Network(t, options)
			test(t, launch(t, network, func(s gatewaytest.Settings) {
				s["aliases"] = map[string][]graph.DeploymentID{"acme/swaps": {network.Deployment()}}
			}))
		})
	})
}

const aliasPath = "/api/subgraphs/name/acme/swaps"

func TestOwnIndexersNeedNoWallet(t *testing.T) {
	withOwn(t, false, func(t *testing.T, g *gatewaytest.Gateway) {
		first := g.Post(t, aliasPath, devnet.Query)
		if first.Answer(t); first.Header.Get("graph-attestation") != "" || len(first.Receipts(t)) != 0 {
			t.Errorf("got %v", first.Header)
		}
		g.Net.Indexers()[0].SetFault(devnet.FaultStale)
		second := g.Post(t, aliasPath, devnet.Query)
		if second.Answer(t).Block+1 < g.Net.Head().Number || second.Header.Get("graph-indexer") == first.Header.Get("graph-indexer") {
			t.Errorf("the stale node answered: %v", second.Header)
		}
		if failure := g.Post(t, "/api/subgraphs/name/other", devnet.Query).Failure(); failure == nil || failure.Message != "subgraph not found: other" {
			t.Errorf("got %+v", failure)
		}
		if g.Stop(); strings.Contains(g.Log(), g.Net.Indexers()[1].Token()) {
			t.Error("a token is in the log")
		}
	})
}

func TestNetworkIsTheFallbackOfOwnIndexers(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.Fault5xx, devnet.FaultHang, devnet.FaultStale} {
		t.Run(string(fault), func(t *testing.T) {
			withOwn(t, true, func(t *testing.T, g *gatewaytest.Gateway) {
				serve(t, g, 5*time.Second)
				if count, _ := g.Net.Totals(); count != 0 {
					t.Errorf("%d receipts while the own indexers are well", count)
				}
				setFault(g.Net.Indexers()[:2], fault)
				if reply := g.Query(t, devnet.Query); reply.Answer(t).Block+2 < g.Net.Head().Number || len(reply.Receipts(t)) == 0 {
					t.Errorf("got %v", reply.Header)
				}
				serve(t, g, 10*time.Second)
				setFault(g.Net.Indexers(), devnet.FaultNone)
				serve(t, g, time.Minute)
				if reply := g.Query(t, devnet.Query); len(reply.Receipts(t)) != 0 {
					t.Errorf("still paying a minute after the own indexers recovered: %v", reply.Header)
				}
			})
		})
	}
}
