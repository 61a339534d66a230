package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
)

func TestAGatewayFollowsThePublishCommand(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	node, dir, secret := network.Indexers()[0], t.TempDir(), fmt.Sprintf("0x%064x", 7)
	key, _ := graph.ParseSigningKey(secret)
	keyPath, host, port := filepath.Join(dir, "key"), fmt.Sprint("127.0.0.1:", porttest.Reserve(t)), porttest.Reserve(t)
	if err := os.WriteFile(keyPath, []byte(secret), 0o600); err != nil {
		t.Fatal(err)
	}
	run(t, "publish", dir, "--key", "file:"+keyPath, "--url", node.GraphNodeURL(), "--status-url", node.GraphNodeStatusURL(),
		"--listen", host, "--interval", "1s", "--announce", fmt.Sprint("http://127.0.0.1:", port)).Await(t, "published")
	if reply := (gatewaytest.Client{URL: "http://" + host, HTTP: newHTTPClient(t)}).Do(t, http.MethodGet, "/key", ""); reply.Status != http.StatusNotFound {
		t.Errorf("another file in the folder got status %d", reply.Status)
	}
	config := func(more gatewaytest.Settings) string {
		return writeConfig(t, network, func(s gatewaytest.Settings) {
			gatewaytest.WithoutNetwork(s)
			s["host_api"], s["host_metrics"], s["port_api"], s["port_metrics"], s["log_json"] = "127.0.0.1", "127.0.0.1", 0, 0, true
			s["publishers"] = []gatewaytest.Settings{{"name": "friend", "address": key.Address(), "url": "http://" + host}}
			maps.Copy(s, more)
		})
	}
	ask := func(g *gateway, id graph.DeploymentID) gatewaytest.Reply {
		return g.Post(t, "/api/deployments/id/"+id.String(), devnet.Query)
	}

	guarded := startGateway(t, config(nil))
	guarded.Await(t, `"name":"friend"`)
	if ask(guarded, network.Deployment()).Failure() == nil || node.Queries() > 0 {
		t.Error("an advertised loopback address was reached without allow_private_indexers")
	}

	path := config(gatewaytest.Settings{"allow_private_indexers": true, "port_api": port})
	run(t, "check", path).Await(t, "ok +publisher friend: deployments that it advertises: 1; deployments that answer: 1")
	g := startGateway(t, path)
	added := network.AddUnpublished(node)
	g.Await(t, `"followed a publisher".*"deployments":2`)
	if reply := ask(g, added); reply.Header.Get("graph-indexer-name") != "friend" {
		t.Errorf("got %s", reply.Body)
	}
}
