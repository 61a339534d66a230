package dispatch_test

import (
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// taking returns indexers that differ only in their latencies, given in milliseconds.
func taking(latencies ...int) []devnet.IndexerSpec {
	specs := equals(len(latencies))
	for i, ms := range latencies {
		specs[i].Latency = time.Duration(ms) * time.Millisecond
	}
	return specs
}

func TestHedgedQueriesSpreadOverEquallyGoodOwnNodes(t *testing.T) {
	const third = 1.0 / 3
	for name, c := range map[string]struct {
		indexers []devnet.IndexerSpec
		paid     bool
		harm     func(last *devnet.Indexer)
		want     []float64 // each one's share of the requests
	}{
		"two equal":     {indexers: taking(20, 20), want: []float64{0.5, 0.5}},
		"three equal":   {indexers: taking(20, 20, 20), want: []float64{third, third, third}},
		"nearly equal":  {indexers: taking(20, 22, 26), want: []float64{third, third, third}},
		"slow queries":  {indexers: taking(800, 900), want: []float64{0.5, 0.5}},
		"just behind":   {indexers: taking(20, 20), harm: func(i *devnet.Indexer) { i.SetLag(2 * time.Second) }, want: []float64{0.5, 0.5}},
		"one slow":      {indexers: taking(20, 20, 80), want: []float64{0.5, 0.5, 0}},
		"one failing":   {indexers: taking(20, 20, 20), harm: func(i *devnet.Indexer) { i.SetFault(devnet.Fault5xx) }, want: []float64{0.5, 0.5, 0}},
		"one lagging":   {indexers: taking(20, 20, 20), harm: func(i *devnet.Indexer) { i.SetLag(10 * time.Second) }, want: []float64{0.5, 0.5, 0}},
		"paid, by rank": {indexers: taking(20, 22, 26), paid: true, want: []float64{1, 0, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: c.indexers})
				nodes := network.Indexers()
				if c.harm != nil {
					c.harm(nodes[len(nodes)-1])
				}
				g := launch(t, network, func(s gatewaytest.Settings) {
					if !c.paid {
						setOwn(s, false, []graph.DeploymentID{network.Deployment()}, nodes...)
					}
					s["fanout"] = "hedged"
				})
				send := func(queries int) {
					var clients sync.WaitGroup
					for range queries {
						clients.Go(func() { g.Post(t, "/api/deployments/id/"+network.Deployment().String(), devnet.Query).Answer(t) })
						time.Sleep(50 * time.Millisecond)
					}
					clients.Wait()
				}
				send(100)
				before := make([]int, len(nodes))
				for i, node := range nodes {
					before[i] = node.Queries()
				}
				all := asked(g, func() { send(800) })
				for i, node := range nodes {
					// The margin is over five standard deviations.
					share := float64(node.Queries()-before[i]) / float64(all)
					if math.Abs(share-c.want[i]) > 0.1 || c.want[i] == 0 && share > 0.04 {
						t.Errorf("node %d got %.2f of %d requests, want %.2f", i, share, all, c.want[i])
					}
				}
			})
		})
	}
}
