package console_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/console/devpanel"
	"graphgateway/internal/devnet"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// onFakeTime runs a test against an in-memory network and its gateway.
func onFakeTime(t *testing.T, options devnet.Options, edit func(*devnet.Network, gatewaytest.Settings), test func(*testing.T, *gatewaytest.Gateway)) {
	t.Helper()
	t.Parallel()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, options)
		g := gatewaytest.Launch(t, network, true, func(settings gatewaytest.Settings) {
			if edit != nil {
				edit(network, settings)
			}
		})
		g.AwaitReady(t)
		time.Sleep(time.Second) // for the last of the first probes
		test(t, g)
	})
}

func named(names ...string) []devnet.IndexerSpec {
	specs := make([]devnet.IndexerSpec, len(names))
	for i, name := range names {
		specs[i] = devnet.IndexerSpec{Name: name, Latency: time.Duration(20+10*i) * time.Millisecond, StakeGRT: 1e6}
	}
	return specs
}

// get returns a 200 reply's JSON.
func get[T any](t *testing.T, client gatewaytest.Client, path string) (value T) {
	t.Helper()
	reply := client.Do(t, http.MethodGet, path, "")
	if err := json.Unmarshal(reply.Body, &value); err != nil || reply.Status != http.StatusOK {
		t.Fatalf("GET %s: status %d, %v: %s", path, reply.Status, err, reply.Body)
	}
	return value
}

type page[T any] struct {
	Total int
	Items []T
}

// summary is an indexer, deployment or subgraph in a list.
type summary struct {
	ID, Status, Reason, Serving, URL string
	ProbeError                       string `json:"probe_error"`
}

func pairOf(t *testing.T, g *gatewaytest.Gateway, name string) standing.Pair {
	t.Helper()
	path := "/network/indexers/" + g.Net.Indexer(name).ID().String()
	return get[struct{ Deployments page[standing.Pair] }](t, g.Private, path).Deployments.Items[0]
}

// devGateway is what `gateway dev` runs, on free ports.
type devGateway struct {
	app             *app.Gateway
	public, private gatewaytest.Client
}

func startDev(t *testing.T, network *devnet.Network, edit func(gatewaytest.Settings)) devGateway {
	t.Helper()
	settings := network.Config()
	settings["data_dir"] = t.TempDir()
	edit(settings)
	cfg, _, err := config.Parse(must(json.Marshal(settings)), ".")
	if err != nil {
		t.Fatal(err)
	}
	ports, logs := must(app.Listen(cfg)), logging.New(io.Discard, "error", true)
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	g := devGateway{
		public:  gatewaytest.Client{URL: "http://" + ports.Public.Addr().String(), HTTP: client},
		private: gatewaytest.Client{URL: "http://" + ports.Private.Addr().String(), HTTP: client},
	}
	panel := devpanel.New(network, g.public.URL)
	g.app = must(app.New(cfg, app.Environment{Logs: logs, DevPanel: panel}))
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- panel.Run(ctx) }()
	go func() { stopped <- g.app.Run(ctx, ports) }()
	t.Cleanup(func() {
		cancel()
		for range 2 {
			if err := <-stopped; err != nil {
				t.Error(err)
			}
		}
		logs.Close()
	})
	ready, stop := context.WithTimeout(ctx, patience)
	defer stop()
	if err := g.app.AwaitReady(ready); err != nil {
		t.Fatal(err)
	}
	return g
}

const patience = 2 * time.Minute

// eventually waits on the real clock for what has no event to wait for.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	poll, deadline := time.NewTicker(50*time.Millisecond), time.After(patience)
	defer poll.Stop()
	for !holds() {
		select {
		case <-poll.C:
		case <-deadline:
			t.Fatalf("gave up waiting for: %s", what)
		}
	}
}
