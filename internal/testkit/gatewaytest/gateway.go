// Package gatewaytest runs a whole gateway and a local network inside a test.
//
// With devnet.Options.InMemory nothing touches a socket, so both run on
// synctest's fake time. Everything started stops with the test.
package gatewaytest

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/lib/logging"
)

// Settings is a config file, as a test edits it.
type Settings = map[string]any

// Audited turns audits on, as they are by default. Other tests run without them,
// since a random sample would upset their counts of receipts.
func Audited(s Settings) { delete(s, "cross_check") }

// WithoutNetwork leaves only the keys and data_dir.
func WithoutNetwork(s Settings) {
	maps.DeleteFunc(s, func(key string, _ any) bool { return key != "api_keys" && key != "data_dir" })
}

// Gateway is a running gateway. Its Client reaches the public port.
type Gateway struct {
	Client
	App     *app.Gateway
	Net     *devnet.Network
	Private Client
	// ConfigPath is the file that App.Reload reads.
	ConfigPath string

	log  lockedBuffer
	stop func()
}

// Network starts a local network that stops with the test.
func Network(t testing.TB, options devnet.Options) *devnet.Network {
	t.Helper()
	network, err := devnet.Start(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	return network
}

// Start runs a network and a ready gateway for it. edit, if not nil, changes the config.
func Start(t testing.TB, options devnet.Options, edit func(Settings)) *Gateway {
	t.Helper()
	g := Launch(t, Network(t, options), options.InMemory, edit)
	g.AwaitReady(t)
	return g
}

// Launch runs a gateway for a network, and does not wait until it is ready.
func Launch(t testing.TB, network *devnet.Network, inMemory bool, edit func(Settings)) *Gateway {
	t.Helper()
	cfg := parse(t, network, edit)
	if inMemory {
		return launch(t, network, cfg, app.Environment{Dial: network.Dial}, app.Ports{})
	}
	listeners, err := app.Listen(cfg.Config)
	if err != nil {
		t.Fatal(err)
	}
	g := launch(t, network, cfg, app.Environment{}, listeners)
	g.connect(listeners, nil)
	return g
}

// Dial makes a connection.
type Dial = func(ctx context.Context, network, address string) (net.Conn, error)

// StartOnPipes runs a ready gateway in a synctest bubble, where requests pass
// through HTTP servers as they do on sockets. It reaches its peers through dial.
func StartOnPipes(t testing.TB, network *devnet.Network, dial Dial, edit func(Settings)) *Gateway {
	t.Helper()
	return startOnPipes(t, network, app.Environment{Dial: dial}, edit)
}

// StartWithPipe is StartOnPipes with the pipe through which the gateway measures its own delay.
func StartWithPipe(t testing.TB, network *devnet.Network, pipe func() (io.ReadCloser, io.WriteCloser, error), edit func(Settings)) *Gateway {
	t.Helper()
	return startOnPipes(t, network, app.Environment{Dial: network.Dial, Pipe: pipe}, edit)
}

func startOnPipes(t testing.TB, network *devnet.Network, env app.Environment, edit func(Settings)) *Gateway {
	t.Helper()
	t.Cleanup(func() { time.Sleep(time.Second) }) // net/http lingers before it closes a connection
	public, private := ports.InMemory(7700), ports.InMemory(7301)
	listeners := app.Ports{Public: public, Private: private}
	g := launch(t, network, parse(t, network, edit), env, listeners)
	g.connect(listeners, func(ctx context.Context, _, address string) (net.Conn, error) {
		if address == private.Addr().String() {
			return private.Dial(ctx)
		}
		return public.Dial(ctx)
	})
	g.AwaitReady(t)
	return g
}

func (g *Gateway) connect(listeners app.Ports, dial Dial) {
	client := &http.Client{Transport: &http.Transport{DialContext: dial, DisableCompression: true, MaxIdleConnsPerHost: 64}}
	g.Client = Client{"http://" + listeners.Public.Addr().String(), client}
	g.Private = Client{"http://" + listeners.Private.Addr().String(), client}
}

func launch(t testing.TB, network *devnet.Network, cfg configFile, env app.Environment, listeners app.Ports) *Gateway {
	t.Helper()
	g := &Gateway{Net: network, ConfigPath: cfg.path}
	env.Logs, env.ConfigPath, env.Version = logging.New(&g.log, "debug", true), cfg.path, "v0.0.1-test"
	var err error
	if g.App, err = app.New(cfg.Config, env); err != nil {
		env.Logs.Close()
		t.Fatal(err)
	}
	g.Client, g.Private = Direct(g.App.Public()), Direct(g.App.Private())
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error, 1)
	go func() { stopped <- g.App.Run(ctx, listeners) }()
	g.stop = sync.OnceFunc(func() {
		g.HTTP.CloseIdleConnections()
		cancel()
		if err := <-stopped; err != nil {
			t.Errorf("the gateway stopped with: %v", err)
		}
		env.Logs.Close()
	})
	t.Cleanup(g.stop)
	return g
}

type configFile struct {
	*config.Config
	path string
}

func parse(t testing.TB, network *devnet.Network, edit func(Settings)) configFile {
	t.Helper()
	settings := network.Config()
	settings["data_dir"] = t.TempDir()
	settings["cross_check"] = Settings{"budget_share": 0}
	if edit != nil {
		edit(settings)
	}
	path := filepath.Join(t.TempDir(), "config.json")
	write(t, path, settings)
	cfg, warnings, err := config.Load(path)
	if err != nil || len(warnings) > 0 {
		t.Fatalf("config: %v %v", err, warnings)
	}
	return configFile{cfg, path}
}

// AwaitReady returns once /ready would say so.
func (g *Gateway) AwaitReady(t testing.TB) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	if err := g.App.AwaitReady(ctx); err != nil {
		t.Fatalf("the gateway never became ready:\n%s", g.Log())
	}
}

// Query sends a query text for the network's subgraph.
func (g *Gateway) Query(t testing.TB, query string, headers ...string) Reply {
	t.Helper()
	return g.Post(t, SubgraphPath(g.Net), query, headers...)
}

// Stop drains the gateway. After it every query is reported and Log is complete.
func (g *Gateway) Stop() { g.stop() }

// Log returns the JSON lines logged so far.
func (g *Gateway) Log() string {
	g.log.mu.Lock()
	defer g.log.mu.Unlock()
	return g.log.buffer.String()
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

// Direct returns a client that calls a handler without a connection.
func Direct(handler http.Handler) Client {
	return Client{"http://127.0.0.1", &http.Client{Transport: handlerTransport{handler}}}
}

type handlerTransport struct{ http.Handler }

func (h handlerTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	served := request.Clone(request.Context())
	served.RemoteAddr = "127.0.0.1:1"
	recorder := httptest.NewRecorder()
	h.ServeHTTP(recorder, served)
	return recorder.Result(), nil
}
