package dispatch_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// These tests are of stale data that must not pass as fresh.

func TestStuckWitnessOfTwoDoesNotLookFresh(t *testing.T) {
	for _, noTimestamps := range []bool{false, true} {
		t.Run(fmt.Sprint("no timestamps ", noTimestamps), func(t *testing.T) {
			specs := equals(2)
			specs[0].NoTimestamps, specs[1].NoTimestamps = noTimestamps, noTimestamps
			ownAndPaid(t, devnet.Options{Indexers: specs}, func(t *testing.T, g *gatewaytest.Gateway) {
				g.Net.Indexers()[0].SetFault(devnet.FaultStuckChain)
				time.Sleep(10 * time.Minute)
				for i := range 80 {
					headers := []string{"graph-max-seconds-behind", "30"}[:i%2*2]
					reply := g.Post(t, aliasPath, devnet.Query, headers...)
					if reply.Answer(t).Block+1 < g.Net.Head().Number || secondsBehind(t, reply) != 0 || reply.Header.Get("graph-indexed") == "" {
						t.Fatalf("got %v: %s", reply.Header, reply.Body)
					}
					time.Sleep(time.Second)
				}
			})
		})
	}
}

func TestHeadIsTheHigherOfTwoOwnNodes(t *testing.T) {
	withNodes(t, devnet.Options{Indexers: equals(2)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultPaused)
		time.Sleep(2 * time.Minute)
		reply := g.Post(t, aliasPath, devnet.Query)
		if head := deploymentStatus(t, g, g.Net.Deployment()).Head; head != reply.Answer(t).Block || head+1 < g.Net.Head().Number ||
			reply.Header.Get("graph-indexed") == "" {
			t.Errorf("head %d of %d; %v", head, g.Net.Head().Number, reply.Header)
		}
	})
}

func TestOnlyCopyHasItsAgeFromTheFirstQuery(t *testing.T) {
	for _, frozen := range []time.Duration{90 * time.Second, 22 * time.Minute, 3 * time.Hour} {
		for _, own := range []bool{true, false} {
			t.Run(fmt.Sprint(frozen, " own ", own), func(t *testing.T) {
				t.Parallel()
				synctest.Test(t, func(t *testing.T) {
					network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: equals(1), ChainName: "unheard-of"})
					network.Indexers()[0].SetFault(devnet.FaultStuckChain)
					time.Sleep(frozen)
					g := launch(t, network, func(s gatewaytest.Settings) {
						if own {
							setOwn(s, false, []graph.DeploymentID{network.Deployment()}, network.Indexers()...)
						}
					})
					path := "/api/deployments/id/" + network.Deployment().String()
					if age := time.Duration(secondsBehind(t, g.Post(t, path, devnet.Query))) * time.Second; (age - frozen).Abs() > 5*time.Second {
						t.Errorf("%v behind", age)
					}
					wantRefusal(t, g.Post(t, path, devnet.Query, "graph-max-seconds-behind", "60"), true, "too far behind")
				})
			})
		}
	}
}

func TestAnswerOfUnknownAgeHasNoLabel(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		specs := equals(1)
		specs[0].NoIndexedHeader = true
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: specs})
		network.Indexers()[0].SetFault(devnet.FaultNoStatus)
		g := launch(t, network, nil)
		reply := g.Query(t, devnet.Query)
		if reply.Answer(t); reply.Header["Graph-Seconds-Behind"] != nil {
			t.Errorf("got %v", reply.Header)
		}
		wantRefusal(t, g.Query(t, devnet.Query, "graph-max-seconds-behind", "3600"), true, "too far behind")
	})
}

func TestClaimsCountOnlyForTheChainThatIsNamed(t *testing.T) {
	specs := equals(4)
	specs[2].NoTimestamps, specs[3].NoTimestamps = true, true
	onFakeTime(t, devnet.Options{Indexers: specs}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		mislabelled, _ := g.Net.AddMislabelled(g.Net.Indexers()[:2]...)
		newest := g.Net.PublishVersionOn(0, g.Net.Indexers()[2:]...)
		time.Sleep(70 * time.Second)
		for range 60 {
			other, usual := g.Post(t, "/api/subgraphs/id/"+mislabelled.String(), devnet.Query), g.Query(t, devnet.Query)
			if other.Answer(t).Block < devnet.OtherChainLead || secondsBehind(t, other) > 1 || other.Header.Get("graph-indexed") == "" {
				t.Fatalf("the mislabelled subgraph: %v", other.Header)
			}
			if usual.Answer(t).Deployment != newest || secondsBehind(t, usual) > 1 || status(t, g).Head > g.Net.Head().Number {
				t.Fatalf("its neighbour: %v; head %d", usual.Header, status(t, g).Head)
			}
			time.Sleep(time.Second)
		}
	})
}
