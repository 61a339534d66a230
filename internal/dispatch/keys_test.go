package dispatch_test

import (
	"fmt"
	"testing"
	"testing/synctest"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestKeysAreLimitedToAliasesDeploymentsAndQuotas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: equals(1)})
		served, other := []graph.DeploymentID{network.Deployment()}, []graph.DeploymentID{{1}}
		keys := []struct {
			field   string
			value   any
			refusal string
		}{
			{"aliases", []string{"acme/swaps"}, ""},
			{"deployments", served, ""},
			{"monthly_queries", 2, ""},
			{"aliases", []string{"acme"}, "deployment not authorized"},
			{"deployments", other, "deployment not authorized"},
		}
		g := launch(t, network, func(s gatewaytest.Settings) {
			setOwn(s, false, append(other, served...), network.Indexers()...)
			s["aliases"] = map[string][]graph.DeploymentID{"acme/swaps": served, "acme": other}
			var listed []gatewaytest.Settings
			for i, key := range keys {
				listed = append(listed, gatewaytest.Settings{"key": fmt.Sprintf("%032x", i), key.field: key.value})
			}
			s["api_keys"], s["cache"] = listed, struct{}{}
		})
		ask := func(key int, path string) gatewaytest.Reply {
			return g.Post(t, path, devnet.Query, "Authorization", fmt.Sprintf("Bearer %032x", key))
		}
		const byName = "/api/subgraphs/name/acme/swaps"
		for i, key := range keys {
			for _, path := range []string{byName, "/api/deployments/id/" + served[0].String()} {
				if reply := ask(i, path); key.refusal == "" {
					reply.Answer(t)
				} else {
					wantRefusal(t, reply, false, key.refusal)
				}
			}
		}
		wantRefusal(t, ask(2, byName), false, "monthly query quota exceeded")
	})
}
