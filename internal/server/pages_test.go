package server_test

import (
	"net/http"
	"strings"
	"testing"

	"graphgateway/internal/testkit/gatewaytest"
)

func TestVersionGivesOursAndTheMinimums(t *testing.T) {
	for minimums, edit := range map[string]func(gatewaytest.Settings){
		`"min_indexer_version":"2.0.0","min_graph_node_version":"0.36.0"`: nil,
		`"min_indexer_version":null,"min_graph_node_version":null`: func(s gatewaytest.Settings) {
			delete(s, "min_indexer_version")
			s["min_graph_node_version"] = "0.0.0"
		},
	} {
		t.Run(minimums, func(t *testing.T) {
			reply := start(t, edit).Do(t, http.MethodGet, "/version", "")
			want := `{"version":"v0.0.1-test",` + minimums + "}\n"
			if string(reply.Body) != want || !strings.HasPrefix(reply.Header.Get("Content-Type"), "application/json") {
				t.Errorf("got %v %s, want %s", reply.Header, reply.Body, want)
			}
		})
	}
}
