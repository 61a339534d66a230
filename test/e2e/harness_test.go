package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/kafka"
)

const patience = proctest.Patience

func TestMain(m *testing.M) { proctest.Main(m) }

// run starts the binary, and kills it at the end of the test if it still runs.
func run(t testing.TB, args ...string) *proctest.Process {
	t.Helper()
	return proctest.Gateway(t, "info", args...)
}

// writeConfig writes the network's config, with a new data_dir, after edit has changed it.
func writeConfig(t testing.TB, network *devnet.Network, edit func(gatewaytest.Settings)) (path string) {
	t.Helper()
	settings, dir := network.Config(), t.TempDir()
	settings["data_dir"], settings["log_json"] = filepath.Join(dir, "data"), true
	if edit != nil {
		edit(settings)
	}
	text, err := json.MarshalIndent(settings, "", " ")
	if err != nil {
		t.Fatal(err)
	}
	path = filepath.Join(dir, "config.json")
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// gateway is a serving process. Its Client reaches the public port.
type gateway struct {
	*proctest.Process
	gatewaytest.Client
	private gatewaytest.Client
	config  string
}

// startGateway returns once the gateway is ready. Starting again from the same
// path is a restart, on new ports.
func startGateway(t testing.TB, configPath string) *gateway {
	t.Helper()
	return startGatewayWith(t, "info", configPath)
}

func startGatewayWith(t testing.TB, filter, configPath string) *gateway {
	t.Helper()
	p := proctest.Gateway(t, filter, configPath)
	ports := p.Await(t, `"msg":"listening".*"api":"([^"]+)","metrics":"([^"]+)"`)
	p.Await(t, `"msg":"ready"`)
	client := newHTTPClient(t)
	return &gateway{p, gatewaytest.Client{URL: "http://" + ports[1], HTTP: client}, gatewaytest.Client{URL: "http://" + ports[2], HTTP: client}, configPath}
}

// leftInSpool is logged by a process that exits before Kafka has all its records.
const leftInSpool = "undelivered records stay in the spool"

// stopFlushed is Stop for a test that then reads Kafka. If a pause of the machine
// used up the five seconds for flushing, the next start delivers the rest.
func (g *gateway) stopFlushed(t testing.TB) {
	t.Helper()
	began := time.Now()
	if g.Stop(t); time.Since(began) >= 5*time.Second && strings.Contains(g.Log(), leftInSpool) {
		startGateway(t, g.config).Stop(t)
	}
}

func newHTTPClient(t testing.TB) *http.Client {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}, Timeout: patience}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

// plainSettings reach a broker without a login.
func plainSettings(t testing.TB, broker string) kafka.Settings {
	t.Helper()
	settings, _, err := kafka.ParseSettings(map[string]string{"bootstrap.servers": broker})
	if err != nil {
		t.Fatal(err)
	}
	return settings
}

// exportedQueries returns what gateway_queries holds now.
func exportedQueries(t testing.TB, broker string) []*kafka.Query {
	t.Helper()
	ctx, caughtUp := context.WithTimeout(t.Context(), patience)
	defer caughtUp()
	var queries []*kafka.Query
	err := kafka.Follow(ctx, kafka.FollowOptions{Settings: plainSettings(t, broker), Topic: kafka.TopicQueries, OnCaughtUp: caughtUp, OnRecord: func(record kafka.Record) {
		if query, _, err := kafka.DecodeQuery(record); err != nil {
			t.Error(err)
		} else {
			queries = append(queries, query)
		}
	}})
	if err != nil || errors.Is(ctx.Err(), context.DeadlineExceeded) {
		t.Fatalf("reading %s: %v, %v", kafka.TopicQueries, err, ctx.Err())
	}
	return queries
}
