package console_test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/surface"
)

const openAPIPath = "../../openapi.json"

// closeObjects makes a schema refuse the fields that it does not describe.
func closeObjects(node any) {
	switch node := node.(type) {
	case map[string]any:
		for _, child := range node {
			closeObjects(child)
		}
		if node["type"] == "object" && node["properties"] != nil {
			node["additionalProperties"] = false
		}
	case []any:
		for _, child := range node {
			closeObjects(child)
		}
	}
}

func TestOpenAPI(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a", "b"), NoKafka: true})
	g := startDev(t, network, func(s gatewaytest.Settings) {
		withOwnIndexer(network, s)
		s["store"], s["admin_token"] = "embedded", "the-openapi-test-token"
		s["portal"] = object{"url": "https://gateway.example"}
		s["cache"] = object{"latest_seconds": 0}
	})

	t.Run("has just the routes", func(t *testing.T) {
		documented := surface.Routes(t, os.DirFS("../.."))
		for port, patterns := range map[string][]string{"public": g.app.Public().Patterns(), "private": g.app.Private().Patterns()} {
			var served []string
			for _, pattern := range patterns {
				route := strings.NewReplacer("{$}", "", "...}", "}").Replace(pattern)
				if served = append(served, route); !slices.Contains(documented[port], route) {
					t.Errorf("the %s port's %s is not in the file", port, route)
				}
			}
			for _, route := range documented[port] {
				if !slices.Contains(served, route) {
					t.Errorf("the %s port has no %s", port, route)
				}
			}
		}
	})

	t.Run("describes the replies", func(t *testing.T) {
		document, compiler := must(jsonschema.UnmarshalJSON(bytes.NewReader(must(os.ReadFile(openAPIPath))))), jsonschema.NewCompiler()
		closeObjects(document)
		if err := compiler.AddResource("openapi.json", document); err != nil {
			t.Fatal(err)
		}
		for name, reply := range sampleReplies(t, g, network) {
			name, _, _ = strings.Cut(name, ",")
			schema := must(compiler.Compile("openapi.json#/components/schemas/" + name))
			if err := schema.Validate(must(jsonschema.UnmarshalJSON(bytes.NewReader(reply.Body)))); err != nil {
				t.Errorf("%s: %v\n%s", name, err, reply.Body)
			}
		}
	})
}

// sampleReplies returns real replies, by their schemas' names up to any comma.
func sampleReplies(t *testing.T, g devGateway, network *devnet.Network) map[string]gatewaytest.Reply {
	subgraph := gatewaytest.SubgraphPath(network)
	private := func(path ...any) gatewaytest.Reply { return g.private.Do(t, http.MethodGet, fmt.Sprint(path...), "") }
	eventually(t, "the network's indexers", func() bool { return g.public.Post(t, subgraph, devnet.Query).Failure() == nil })
	answer := g.public.Post(t, subgraph, devnet.Query, "cf-ray", "console-1")
	eventually(t, "the trace and a point", func() bool {
		return private("/console/traces/console-1").Status == http.StatusOK && len(get[live](t, g.private, "/console/live?history=10m").History.Points) > 0
	})
	network.Indexer("b").SetFault(devnet.FaultDropsRow)
	noQuorum := g.public.Post(t, subgraph, devnet.Query, "graph-quorum", "3")
	if !bytes.Contains(noQuorum.Body, []byte(`"answer":`)) {
		t.Fatalf("want who said what: %s", noQuorum.Body)
	}
	admin := func(method, path, body string) gatewaytest.Reply {
		return g.private.Do(t, method, "/admin/"+path, body, "Authorization", "Bearer the-openapi-test-token")
	}
	return map[string]gatewaytest.Reply{
		"AdminKey":                admin(http.MethodPost, "keys", `{"customer": "acme", "domains": ["example.com"], "monthly_queries": 5}`),
		"AdminCustomer":           admin(http.MethodPatch, "customers/acme", `{"limits": {"monthly_cap_usd": 5}}`),
		"AdminBlock":              admin(http.MethodPost, "blocks", `{"indexer": "0x00000000000000000000000000000000000000aa", "until": "2999-01-01T00:00:00Z"}`),
		"AdminUsage":              admin(http.MethodGet, "usage?by=day,customer,key,deployment", ""),
		"AdminChanges":            admin(http.MethodGet, "changes", ""),
		"GatewayError, no quorum": noQuorum,
		"Explanation, pinned":     g.public.Post(t, subgraph+"/explain", devnet.Query, "graph-pinned-block", "5000"),
		"GraphQLResponse":         answer,
		"GatewayError":            g.public.Post(t, subgraph, devnet.Query, "graph-min-block", "999999999999"),
		"Explanation":             g.public.Post(t, subgraph+"/explain", devnet.Query),
		"TargetStatus":            g.public.Do(t, http.MethodGet, subgraph+"/status", ""),
		"Usage":                   g.public.Do(t, http.MethodGet, "/api/usage", ""),
		"Versions":                g.public.Do(t, http.MethodGet, "/version", ""),
		"Problem":                 g.public.Do(t, http.MethodPut, "/ingest/announce", "{}"),
		"PortalPlan":              g.public.Do(t, http.MethodGet, "/portal/api/plan", ""),
		"Stats":                   private("/network/stats"),
		"IndexerPage":             private("/network/indexers"),
		"DeploymentPage":          private("/network/deployments"),
		"SubgraphPage":            private("/network/subgraphs"),
		"IndexerDetail":           private("/network/indexers/", network.Indexer("a").ID()),
		"DeploymentDetail":        private("/network/deployments/", network.Deployment()),
		"SubgraphDetail":          private("/network/subgraphs/", network.Subgraph()),
		"Live":                    private("/console/live?history=10m"),
		"CrossChecks":             gatewaytest.Direct(everyVerdict()).Do(t, http.MethodGet, crossChecksPath, ""),
		"Trace":                   private("/console/traces/console-1"),
		"Traces":                  private("/console/requests"),
		"DevState":                private("/dev/state"),
	}
}
