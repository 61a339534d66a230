package realnode

import (
	"fmt"
	"testing"
	"time"

	"graphgateway/graph"
)

func TestNewVersion(t *testing.T) {
	t.Parallel()
	const alias = "/api/subgraphs/name/swaps"
	s := Start(t)
	node := s.Node(Healthy)
	// syncTo lets the new version go on, and stops it at a block by holding the next one's swap.
	syncTo := func(block uint64, proceed func()) (release func()) {
		_, release = node.Database.Hold(fmt.Sprintf("0x%016x", block+1))
		proceed()
		node.Await(NewVersion, func(status Status) bool { return status.Latest == block })
		return release
	}
	release := syncTo(NewVersionStart+3, func() { node.Deploy(NewVersion) })
	s.Chain.Mine(1)
	node.AwaitHead(Healthy)

	config := own([]*Node{node}, NewVersion, Healthy)
	config["aliases"] = settings{"swaps": []graph.DeploymentID{s.Deployment(NewVersion), s.Deployment(Healthy)}}
	g := startGateway(t, s, config)
	freshVersion := func(t *testing.T) string {
		t.Helper()
		reply := g.Post(t, alias, newestSwap)
		if got := wantSwap(t, reply); got.age() > 30*time.Minute {
			t.Fatalf("got block %d, %v old", got.BlockNumber, got.age())
		}
		return reply.Header.Get("graph-deployment")
	}
	t.Run("the old one while it syncs", func(t *testing.T) {
		during(5*time.Second, func() { freshVersion(t) })
	})
	release = syncTo(FirstHead-100, release) // 21 minutes back
	t.Run("the only copy is frozen", func(t *testing.T) {
		g := startGateway(t, s, own([]*Node{node}, NewVersion))
		reply := g.ask(t, NewVersion, newestSwap)
		if label, age := secondsBehind(t, reply), wantSwap(t, reply).age(); (label - age).Abs() > time.Minute {
			t.Errorf("an answer %v old is labelled %v", age, label)
		}
		if reply := g.ask(t, NewVersion, newestSwap, maxBehind, "60"); reply.Failure() == nil {
			t.Errorf("a limit of 60 s let through %s", reply.Body)
		}
	})

	release()
	node.AwaitHead(NewVersion)
	s.Chain.Run()
	t.Run("the new one once it has caught up", func(t *testing.T) {
		Eventually(t, time.Minute, func() error {
			if got := freshVersion(t); got != s.Deployment(NewVersion).String() {
				return fmt.Errorf("still served by %s", got)
			}
			return nil
		})
	})
	t.Run("still the new one after mistakes", func(t *testing.T) {
		for i := range 50 {
			g.Post(t, alias, tooMany(i))
		}
		if body := g.Post(t, alias, `{ tokens(first: 1) { note } }`).Body; string(body) != `{"data":{"tokens":[{"note":null}]}}` {
			t.Errorf("got %s", body)
		}
	})
}
