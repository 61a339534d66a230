package app_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"graphgateway/graph"
	"graphgateway/internal/app"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/testkit/gatewaytest"
)

// wantFindings runs the checks, with queries to id if there is one, and wants a line for each pattern.
func wantFindings(t *testing.T, dial gatewaytest.Dial, settings map[string]any, id string, patterns ...string) {
	t.Helper()
	settings["data_dir"] = t.TempDir()
	text, _ := json.Marshal(settings)
	cfg, _, err := config.Parse(text, ".")
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	report, env := &check.Report{Out: &out}, app.Environment{Logs: logging.New(io.Discard, "error", false), Dial: dial}
	defer env.Logs.Close()
	if app.Check(t.Context(), cfg, env, report); id != "" {
		if err := app.CheckQueries(t.Context(), *cfg, env, report, id); err != nil {
			t.Fatal(err)
		}
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)^" + pattern).MatchString(out.String()) {
			t.Errorf("no line matches %s:\n%s", pattern, &out)
		}
	}
}

func TestCheckSaysWhenNoKeyIsUsable(t *testing.T) {
	t.Parallel()
	settings := gatewaytest.Network(t, devnet.Options{NoKafka: true}).Config()
	settings["api_keys"] = []any{}
	wantFindings(t, nil, settings, "", `FAIL +api_keys: no key is usable.*: 0\n +→ list a key`)

	settings["api_keys"], settings["payment_required"] = []any{map[string]string{"key": devnet.APIKey, "query_status": "SERVICE_SHUTOFF"}}, true
	wantFindings(t, nil, settings, "", `FAIL +api_keys: no key is usable.*1 refused`)

	settings["payment_required"] = false
	wantFindings(t, nil, settings, "", `ok +api_keys`)

	absent := httptest.NewServer(http.NotFoundHandler())
	defer absent.Close()
	settings["api_keys"], settings["x402"] = []any{}, facilitator.Config(absent.URL)
	wantFindings(t, nil, settings, "", `warn +api_keys: no key is usable, so only queries paid by x402`)
}

func TestCheckSaysWhenAnOwnNodesSubgraphIsBroken(t *testing.T) {
	const block = `"block":{"number":7,"hash":"0x0000000000000000000000000000000000000000000000000000000000000007","timestamp":1}`
	for name, c := range map[string]struct{ answer, plain, queried string }{
		"healthy": {`{"data":{"_meta":{` + block + `,"hasIndexingErrors":false}}}`, `ok +own indexer`, `ok +indexer`},
		"hasIndexingErrors": {
			`{"data":{"_meta":{` + block + `,"hasIndexingErrors":true}}}`,
			`warn +own indexer.*indexing errors at or before block 7`, `FAIL +indexer.*indexing errors.*\n +→ .*mend the subgraph`,
		},
		"indexing_error": {
			`{"errors":[{"message":"indexing_error"}]}`, `FAIL +own indexer.*indexing_error`, `FAIL +indexer.*indexing_error.*\n +→ .*mend the subgraph`,
		},
		"another error": {`{"errors":[{"message":"no such luck"}]}`, `FAIL +own indexer.*no such luck`, `FAIL +indexer.*no such luck`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				port := ports.InMemory(8000)
				node := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					// Only the check's own query goes wrong, so that no probe gives it away.
					if query, _ := io.ReadAll(r.Body); strings.Contains(string(query), "{ _meta { hasIndexingErrors block") {
						_, _ = io.WriteString(w, c.answer)
					} else {
						_, _ = io.WriteString(w, `{"data":{"_meta":{`+block+`,"hasIndexingErrors":false}}}`)
					}
				})}
				go func() { _ = node.Serve(port) }()
				defer node.Close()
				dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return port.Dial(ctx) }
				deployment := graph.DeploymentID{1}.String()
				wantFindings(t, dial, map[string]any{
					"api_keys":     []any{map[string]string{"key": devnet.APIKey}},
					"own_indexers": []any{map[string]any{"name": "node", "url": "http://" + port.Addr().String(), "deployments": []string{deployment}}},
				}, deployment, c.plain, c.queried)
			})
		})
	}
}

func TestCheckQuerySaysWhichCopiesHaveStopped(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, devnet.Options{InMemory: true})
		indexers := network.Indexers()
		indexers[0].SetFault(devnet.FaultFailed)
		indexers[1].SetFault(devnet.FaultPaused)
		newest := network.PublishVersion()
		wantFindings(t, network.Dial, network.Config(), network.Subgraph().String(),
			`warn .*newest version is not the one served.*`+newest.String(),
			`FAIL +indexer `+indexers[0].ID().String()+`.*\n +→ .*mend the subgraph`,
			`warn +indexer `+indexers[1].ID().String()+`.*paused`,
			`ok +indexer `+indexers[2].ID().String())
	})
}
