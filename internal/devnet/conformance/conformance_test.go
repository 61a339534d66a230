package conformance

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

func TestTheLocalNetworkRepliesAsGraphNodeDid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, err := devnet.Start(devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{}}})
		if err != nil {
			t.Fatal(err)
		}
		defer network.Close()
		indexer, deployments := network.Indexers()[0], map[string]graph.DeploymentID{}
		for _, placeholder := range []string{Healthy, Pruned, Failed, NonFatal, Passing} {
			deployments[placeholder] = network.AddUnpublished()
		}
		indexer.SetHistoryOn(deployments[Pruned], History)

		// A reorg takes the chain back to the height of the real one.
		network.Reorg(int(network.Head().Number) - FaultBlock + 2)
		network.SetIdle(true)
		time.Sleep(time.Second)
		indexer.SetLagOn(deployments[Passing], time.Second) // it has yet to get past FaultBlock
		network.Mine(1)
		indexer.SetFaultOn(deployments[Failed], devnet.FaultFailed)
		indexer.SetFaultOn(deployments[NonFatal], devnet.FaultNonFatal)
		indexer.SetFaultOn(deployments[Passing], devnet.FaultPassingError)
		network.Mine(Head - FaultBlock)

		Compare(t, Node{
			Client: &http.Client{Transport: &http.Transport{DialContext: network.Dial, DisableKeepAlives: true}},
			URL:    indexer.GraphNodeURL(), StatusURL: indexer.GraphNodeStatusURL(), Deployments: deployments,
			Hash: func(block uint64) string { return network.Block(block).Hash.String() },
		}.Replay(t))
	})
}
