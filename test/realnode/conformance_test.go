package realnode_test

import (
	"flag"
	"net/http"
	"os"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/conformance"
	"graphgateway/test/realnode"
)

var record = flag.Bool("record", false, "rewrite the recording of graph-node's replies")

func TestGraphNodeRepliesAsRecorded(t *testing.T) {
	stack := realnode.Start(t)
	node, deployments := stack.Node(), map[string]graph.DeploymentID{}
	for placeholder, variant := range map[string]realnode.Variant{
		conformance.Healthy: realnode.Healthy, conformance.Pruned: realnode.Pruned, conformance.Failed: realnode.Fatal,
		conformance.NonFatal: realnode.NonFatal, conformance.Passing: realnode.Passing,
	} {
		node.Deploy(variant)
		deployments[placeholder] = stack.Deployment(variant)
	}
	node.AwaitHead(realnode.Healthy, realnode.Pruned, realnode.NonFatal)
	node.Await(realnode.Pruned, func(s realnode.Status) bool { return s.Earliest >= realnode.StartBlock })
	node.AwaitFailure(realnode.Fatal)
	node.AwaitFailure(realnode.Passing)

	replayed := conformance.Node{
		Client: &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}},
		URL:    node.URL + "/", StatusURL: node.StatusURL, Deployments: deployments, Hash: stack.Chain.Hash,
	}.Replay(t)
	if !*record {
		conformance.Compare(t, replayed)
	} else if err := os.WriteFile("../../internal/devnet/conformance/"+conformance.RecordingFile, conformance.Encode(replayed), 0o644); err != nil {
		t.Fatal(err)
	}
}
