package realnode

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
)

// TestSubgraphFeatures shows how a file data source can be known, which no query reveals.
func TestSubgraphFeatures(t *testing.T) {
	t.Parallel()
	s := Start(t)
	node := s.Node(Healthy, Files, NonFatal)
	node.AwaitHead(Healthy, Files)
	check := func(t *testing.T, url string) {
		for variant, want := range map[Variant]string{
			Healthy:  "[] [ethereum]",
			NonFatal: "[nonFatalErrors] [ethereum]",
			Files:    "[immutableEntities] [ethereum file/ipfs]",
		} {
			reply, err := postQuery(url, fmt.Sprintf(`{ subgraphFeatures(subgraphId: "%s") { features dataSources } }`, s.Deployment(variant)))
			var body struct {
				Data struct {
					SubgraphFeatures struct{ Features, DataSources []string }
				}
			}
			if err != nil || json.Unmarshal(reply.Body, &body) != nil {
				t.Fatalf("%v: %s", err, reply.Body)
			}
			got := body.Data.SubgraphFeatures
			slices.Sort(got.DataSources) // graph-node's order is random
			if fmt.Sprint(got.Features, got.DataSources) != want {
				t.Errorf("%s: got %s, want %s", variant, reply.Body, want)
			}
		}
	}
	t.Run("graph-node", func(t *testing.T) { check(t, node.StatusURL) })
	t.Run("indexer-service", func(t *testing.T) {
		check(t, "http://"+startService(t, node, Healthy).network.indexerHost+"/status")
	})
}
