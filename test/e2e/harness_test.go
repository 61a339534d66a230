package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/kafka"
)

// patience bounds every wait. It is reached only when a test fails.
const patience = 2 * time.Minute

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "gateway-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	binary = filepath.Join(dir, "gateway")
	code := 1
	if out, err := exec.Command("go", "build", "-o", binary, "graphgateway/cmd/gateway").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building the gateway: %v\n%s", err, out)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// process is a running command, with its output from both streams.
type process struct {
	command *exec.Cmd
	exited  chan struct{}
	exitErr error

	mu      sync.Mutex
	output  bytes.Buffer
	changed chan struct{}
}

// run starts the binary, and kills it at the end of the test if it still runs.
func run(t testing.TB, args ...string) *process {
	t.Helper()
	return runWith(t, "RUST_LOG=info", args...)
}

// runWith is run with another log filter.
func runWith(t testing.TB, filter string, args ...string) *process {
	t.Helper()
	p := &process{command: exec.Command(binary, args...), exited: make(chan struct{}), changed: make(chan struct{})}
	p.command.Dir, p.command.Stdout, p.command.Stderr = t.TempDir(), p, p
	p.command.Env = append(os.Environ(), filter, "TMPDIR="+p.command.Dir)
	if err := p.command.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		p.exitErr = p.command.Wait()
		close(p.exited)
	}()
	t.Cleanup(p.kill)
	return p
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.changed)
	p.changed = make(chan struct{})
	return p.output.Write(data)
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// await returns the first match of pattern in the output, and its groups.
func (p *process) await(t testing.TB, pattern string) []string {
	t.Helper()
	wanted, timeout := regexp.MustCompile(pattern), time.After(patience)
	for exited := false; ; {
		p.mu.Lock()
		changed := p.changed
		p.mu.Unlock()
		if match := wanted.FindStringSubmatch(p.log()); match != nil {
			return match
		}
		if exited {
			t.Fatalf("the process exited (%v) without printing %s:\n%s", p.exitErr, pattern, p.log())
		}
		select {
		case <-changed:
		case <-p.exited:
			exited = true
		case <-timeout:
			t.Fatalf("the process never printed %s:\n%s", pattern, p.log())
		}
	}
}

// wait returns how the process ended.
func (p *process) wait(t testing.TB) error {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		t.Fatalf("the process does not exit:\n%s", p.log())
	}
	return p.exitErr
}

// stop sends SIGTERM and expects a clean exit.
func (p *process) stop(t testing.TB) {
	t.Helper()
	if err := p.command.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if err := p.wait(t); err != nil {
		t.Fatalf("after SIGTERM: %v\n%s", err, p.log())
	}
}

func (p *process) kill() {
	_ = p.command.Process.Kill() // it may have exited
	<-p.exited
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
	*process
	gatewaytest.Client
	private gatewaytest.Client
}

// startGateway returns once the gateway is ready. Starting again from the same
// path is a restart, on new ports.
func startGateway(t testing.TB, configPath string) *gateway {
	t.Helper()
	return startGatewayWith(t, "RUST_LOG=info", configPath)
}

func startGatewayWith(t testing.TB, filter, configPath string) *gateway {
	t.Helper()
	p := runWith(t, filter, configPath)
	ports := p.await(t, `"msg":"listening".*"api":"([^"]+)","metrics":"([^"]+)"`)
	p.await(t, `"msg":"ready"`)
	client := newHTTPClient(t)
	return &gateway{p, gatewaytest.Client{URL: "http://" + ports[1], HTTP: client}, gatewaytest.Client{URL: "http://" + ports[2], HTTP: client}}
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
