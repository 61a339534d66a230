package discovery_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
)

// This finds out how far one's own graph-node has indexed a deployment. With
// Options.TrustedIndexers, the Snapshot would list the network's indexers too.
func Example() {
	graphNode := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"data":{"_meta":{"block":{"number":1200}}}}`)
	}))
	defer graphNode.Close()
	address, _ := url.Parse(graphNode.URL)
	deployment, _ := graph.ParseDeploymentID("QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz")

	service, err := discovery.New(discovery.Options{
		OwnIndexers: []discovery.OwnIndexer{{Name: "node-1", URL: address, Deployments: []graph.DeploymentID{deployment}}},
	})
	if err != nil {
		log.Print(err)
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() { _ = service.Run(ctx) }() // it fails only if run twice

	for service.Snapshot() == nil { // until the first probes have ended
		time.Sleep(10 * time.Millisecond)
	}
	for _, x := range service.Snapshot().Deployment(deployment).Indexings {
		fmt.Println(x.Indexer.Name, "is", x.Health, "at block", x.LatestBlock)
	}
	// Output: node-1 is healthy at block 1200
}
