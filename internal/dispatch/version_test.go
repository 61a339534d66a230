package dispatch_test

import (
	"fmt"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// wantVersion sends a query each second, and wants every one answered by the version.
func wantVersion(t *testing.T, g *gatewaytest.Gateway, path string, want graph.DeploymentID, duration time.Duration) {
	t.Helper()
	for range duration / time.Second {
		reply := g.Post(t, path, devnet.Query)
		if got := reply.Answer(t).Deployment; got != want || reply.Header.Get("graph-deployment") != want.String() {
			t.Fatalf("served by %s, not %s: %v", got, want, reply.Header)
		}
		time.Sleep(time.Second)
	}
}

// withTwoVersions has a new version in use on the last of three indexers.
func withTwoVersions(t *testing.T, test func(t *testing.T, g *gatewaytest.Gateway, old, next graph.DeploymentID, only *devnet.Indexer)) {
	withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
		only := g.Net.Indexers()[2]
		old, next := g.Net.Deployment(), g.Net.PublishVersionOn(0, only)
		time.Sleep(70 * time.Second)
		test(t, g, old, next, only)
	})
}

func TestNewVersionIsServedOnceSynced(t *testing.T) {
	withEquals(t, 3, func(t *testing.T, g *gatewaytest.Gateway) {
		old, next := g.Net.Deployment(), g.Net.PublishVersion()
		if wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), old, 70*time.Second); status(t, g).Versions[0] != next {
			t.Errorf("versions %v", status(t, g).Versions)
		}
		g.Net.FinishSync()
		time.Sleep(40 * time.Second)
		wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, 5*time.Second)
	})
}

func TestAliasWaitsForItsNewVersionToCatchUp(t *testing.T) {
	for _, noTimestamps := range []bool{false, true} {
		t.Run(fmt.Sprint("no timestamps ", noTimestamps), func(t *testing.T) {
			specs := equals(1)
			specs[0].NoTimestamps = noTimestamps
			var old, next graph.DeploymentID
			publish := func(n *devnet.Network) []graph.DeploymentID {
				old, next = n.Deployment(), n.PublishVersionOn(24*time.Hour)
				return []graph.DeploymentID{next}
			}
			withNodes(t, devnet.Options{Indexers: specs, BlockTime: 12 * time.Second}, publish, func(t *testing.T, g *gatewaytest.Gateway) {
				wantVersion(t, g, aliasPath, old, 2*time.Minute)
				g.Net.FinishSync()
				time.Sleep(31 * time.Second)
				wantVersion(t, g, aliasPath, next, time.Minute)
			})
		})
	}
}

func TestVersionThatOnlyClaimsToBeFreshFailsNoQuery(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.Fault5xx, devnet.FaultHang, devnet.FaultStaleAnswers, devnet.FaultForged, devnet.FaultUnstarted} {
		t.Run(string(fault), func(t *testing.T) {
			withTwoVersions(t, func(t *testing.T, g *gatewaytest.Gateway, old, next graph.DeploymentID, only *devnet.Indexer) {
				only.SetFault(fault)
				if wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), old, 5*time.Minute); only.Queries() > 50 {
					t.Errorf("asked %d times in five minutes, on both versions", only.Queries())
				}
				only.SetFault(devnet.FaultNone)
				time.Sleep(time.Minute)
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, 5*time.Second)
			})
		})
	}
}

func TestOutageAndBadQueriesMoveNobodyBack(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.Fault5xx, devnet.FaultDown, devnet.FaultNoDatabase} {
		t.Run(string(fault), func(t *testing.T) {
			withTwoVersions(t, func(t *testing.T, g *gatewaytest.Gateway, _, next graph.DeploymentID, only *devnet.Indexer) {
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, time.Second)
				for range 100 {
					g.Query(t, tooMany)
				}
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, time.Second)
				only.SetFault(fault)
				for range 100 {
					wantRefusal(t, g.Query(t, devnet.QueryOfNewVersion), true, "bad indexers")
					time.Sleep(3 * time.Second)
				}
				only.SetFault(devnet.FaultNone)
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, 5*time.Second)
			})
		})
	}
}

func TestOwnNodesProbesProveAVersion(t *testing.T) {
	var next graph.DeploymentID
	publish := func(n *devnet.Network) []graph.DeploymentID {
		next = n.PublishVersionOn(0)
		return []graph.DeploymentID{next}
	}
	withNodes(t, devnet.Options{Indexers: equals(1)}, publish, func(t *testing.T, g *gatewaytest.Gateway) {
		time.Sleep(time.Minute)
		g.Net.Indexers()[0].SetFaultOn(next, devnet.Fault5xx)
		wantRefusal(t, g.Post(t, aliasPath, devnet.QueryOfNewVersion), true, "502")
	})
}

func TestLagAndLastingFailureMoveClientsBack(t *testing.T) {
	for _, fault := range []devnet.Fault{devnet.FaultStale, devnet.FaultFailed} {
		t.Run(string(fault), func(t *testing.T) {
			withTwoVersions(t, func(t *testing.T, g *gatewaytest.Gateway, old, next graph.DeploymentID, only *devnet.Indexer) {
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, time.Second)
				only.SetFaultOn(next, fault)
				time.Sleep(35 * time.Second)
				wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), old, time.Minute)
			})
		})
	}
}

func TestIdleChainChangesNoVersion(t *testing.T) {
	withTwoVersions(t, func(t *testing.T, g *gatewaytest.Gateway, _, next graph.DeploymentID, _ *devnet.Indexer) {
		g.Net.SetIdle(true)
		for range 3 { // the first time it has not been proven yet
			time.Sleep(2 * time.Hour)
			wantVersion(t, g, gatewaytest.SubgraphPath(g.Net), next, 5*time.Second)
		}
	})
}

func TestSlowFirstQueryDoesNotGetTheOldSchemasError(t *testing.T) {
	withTwoVersions(t, func(t *testing.T, g *gatewaytest.Gateway, _, next graph.DeploymentID, only *devnet.Indexer) {
		only.SetLatency(4 * time.Second)
		if reply := g.Query(t, devnet.QueryOfNewVersion); reply.Header.Get("graph-deployment") != next.String() || reply.Failure() != nil {
			t.Errorf("got %v: %s", reply.Header, reply.Body)
		}
	})
}
