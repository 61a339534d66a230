package e2e

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"connectrpc.com/connect"

	"graphgateway/internal/devnet"
	"graphgateway/internal/pb/tappb"
	"graphgateway/internal/testkit/certtest"
	"graphgateway/internal/testkit/gatewaytest"
)

func newHTTPSClient(t *testing.T, files *certtest.Files) *http.Client {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: files.Client(), ForceAttemptHTTP2: true}, Timeout: patience}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

func wantCertificate(t *testing.T, url string, files *certtest.Files, name string) {
	t.Helper()
	response, err := newHTTPSClient(t, files).Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if got := response.TLS.PeerCertificates[0].Subject.CommonName; got != name || response.ProtoMajor != 2 {
		t.Errorf("got the certificate %q over %s, want %q over HTTP/2", got, response.Proto, name)
	}
}

func TestSIGHUPReloadsUnderLoad(t *testing.T) {
	const added = "0123456789abcdef0123456789abcdef"
	network, files := gatewaytest.Network(t, devnet.Options{NoKafka: true}), certtest.New(t)
	g := startGateway(t, writeConfig(t, network, func(s gatewaytest.Settings) { s["tls"] = files }))
	g.URL, g.HTTP = strings.Replace(g.URL, "http:", "https:", 1), newHTTPSClient(t, files)
	path := gatewaytest.SubgraphPath(network)
	var clients sync.WaitGroup
	var stopped atomic.Bool
	stop := func() { stopped.Store(true); clients.Wait() }
	defer stop()
	g.Post(t, path, devnet.Query).Answer(t)
	for range 4 {
		clients.Go(func() {
			for !stopped.Load() && !t.Failed() {
				g.Post(t, path, devnet.Query).Answer(t)
			}
		})
	}

	files.Issue(t, "second", 24*time.Hour)
	gatewaytest.Rewrite(t, g.config, func(s gatewaytest.Settings) {
		s["api_keys"], s["fanout"], s["payment_required"] = []gatewaytest.Settings{{"key": devnet.APIKey}, {"key": added}}, "hedged", "perhaps"
	})
	g.Signal(t, syscall.SIGHUP)
	g.Await(t, `the reload was refused.*payment_required`)
	wantCertificate(t, g.URL, files, "first")
	if g.Post(t, path, devnet.Query, "Authorization", "Bearer "+added).Failure() == nil {
		t.Error("a key from the refused file works")
	}

	gatewaytest.Rewrite(t, g.config, func(s gatewaytest.Settings) { delete(s, "payment_required") })
	g.Signal(t, syscall.SIGHUP)
	g.Await(t, `"msg":"reloaded".*"applied":\["api_keys","tls"\]`)
	g.Await(t, `need a restart.*"keys":\["fanout"\]`)
	wantCertificate(t, g.URL, files, "second")
	g.Post(t, path, devnet.Query, "Authorization", "Bearer "+added).Answer(t)
	stop()
	g.Stop(t)
	run(t, "check", g.config).Await(t, `warn  tls: the certificate expires at`)
}

func TestTheAggregatorServesTLSAndRenewsOnSIGHUP(t *testing.T) {
	files := certtest.New(t)
	p := run(t, "aggregator", writeConfig(t, gatewaytest.Network(t, devnet.Options{NoKafka: true}), func(s gatewaytest.Settings) {
		s["aggregator"] = gatewaytest.Settings{"host": "127.0.0.1", "port": 0, "port_metrics": 0, "tls": files}
	}))
	url := "https://" + p.Await(t, `aggregator listening.*"address":"([^"]+)"`)[1]
	http1 := &http.Client{Transport: &http.Transport{TLSClientConfig: files.Client(), DisableKeepAlives: true}, Timeout: patience}
	reply := gatewaytest.Client{URL: url, HTTP: http1}.Do(t, http.MethodPost, "/", `{"jsonrpc":"2.0","id":1,"method":"api_versions"}`)
	if !strings.Contains(string(reply.Body), `"result"`) {
		t.Errorf("JSON-RPC gave %d %s", reply.Status, reply.Body)
	}
	grpc := connect.NewClient[tappb.RavRequest, tappb.RavResponse](newHTTPSClient(t, files),
		url+"/tap_aggregator.v2.TapAggregator/AggregateReceipts", connect.WithGRPC())
	if _, err := grpc.CallUnary(t.Context(), connect.NewRequest(&tappb.RavRequest{})); !connect.IsWireError(err) || !strings.Contains(err.Error(), "receipt") {
		t.Errorf("want gRPC's refusal of no receipts, got %v", err)
	}

	files.Issue(t, "late", -time.Hour)
	p.Signal(t, syscall.SIGHUP)
	p.Await(t, `the reload was refused.*aggregator.tls.cert_file: the certificate expired`)
	wantCertificate(t, url, files, "first")
	files.Issue(t, "second", time.Hour)
	p.Signal(t, syscall.SIGHUP)
	p.Await(t, `"new_certificate":true`)
	wantCertificate(t, url, files, "second")
	p.Stop(t)
}

func TestRollupsOutliveSIGHUP(t *testing.T) {
	p := run(t, "rollups", "--metrics", "127.0.0.1:0", writeConfig(t, gatewaytest.Network(t, devnet.Options{}), nil))
	p.Await(t, "rollups serve metrics")
	p.Signal(t, syscall.SIGHUP)
	p.Await(t, "SIGHUP is ignored")
	p.Stop(t)
}
