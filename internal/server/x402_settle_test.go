package server_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/x402"
)

const inDoubt = "may or may not have been settled"

// pass lets fake time go by.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// wantLogged wants a line with all the parts.
func wantLogged(t *testing.T, log string, parts ...string) {
	t.Helper()
	for line := range strings.Lines(log) {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			return
		}
	}
	t.Errorf("no line has %q:\n%s", parts, log)
}

func wantCounted(t *testing.T, g *gatewaytest.Gateway, result x402.Result, count int) {
	t.Helper()
	synctest.Wait()
	want := fmt.Sprintf("gw_x402_requests_total{result=%q} %d\n", result, count)
	if metrics := g.Private.Do(t, http.MethodGet, "/metrics", "").Body; !strings.Contains(string(metrics), want) {
		t.Errorf("the metrics lack %s", want)
	}
}

func wantDoubt(t *testing.T, reply gatewaytest.Reply, payment *x402.Payment) {
	t.Helper()
	var body struct{ Error, Transaction string }
	hash, told := facilitator.Transaction(payment).String(), paymentHeader[x402.Settlement](t, reply, x402.SettlementHeader)
	if err := json.Unmarshal(reply.Body, &body); err != nil || body.Error != "Settlement unconfirmed" || body.Transaction != hash ||
		told.Success || told.Reason != x402.ReasonPending || told.Transaction != hash {
		t.Errorf("got %+v: %s", told, reply.Body)
	}
	if reply.Status != http.StatusPaymentRequired || reply.Header.Get(x402.TermsHeader) != "" || reply.Header.Get("Retry-After") != "" {
		t.Errorf("the client is invited to pay again: status %d, %v", reply.Status, reply.Header)
	}
}

// drainable is a gateway whose connections outlast its listener, as a socket's do
// and those of an in-memory port do not.
type drainable struct {
	gatewaytest.Client
	Stop func()
	log  bytes.Buffer // to be read after Stop
}

// oneConnection is a listener with one client.
type oneConnection chan net.Conn

func (l oneConnection) Accept() (net.Conn, error) {
	if conn, open := <-l; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l oneConnection) Close() error   { close(l); return nil }
func (l oneConnection) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }

func (s *shop) drainable(t *testing.T, extra gatewaytest.Settings) *drainable {
	t.Helper()
	settings := s.network.Config()
	settings["data_dir"], settings["x402"] = t.TempDir(), facilitator.Config("http://"+s.port.Addr().String())
	maps.Copy(settings, extra)
	text, _ := json.Marshal(settings)
	cfg, _, err := config.Parse(text, ".")
	if err != nil {
		t.Fatal(err)
	}
	d := &drainable{}
	logs := logging.New(&d.log, "warn", true)
	g, err := app.New(cfg, app.Environment{Logs: logs, Dial: s.dial})
	if err != nil {
		t.Fatal(err)
	}
	near, far := net.Pipe()
	public, stopped := make(oneConnection, 1), make(chan error)
	public <- far
	dial := func(context.Context, string, string) (net.Conn, error) { return near, nil }
	d.Client = gatewaytest.Client{URL: "http://127.0.0.1", HTTP: &http.Client{Transport: &http.Transport{DialContext: dial}}}
	ctx, cancel := context.WithCancel(t.Context())
	go func() { stopped <- g.Run(ctx, app.Ports{Public: public, Private: ports.InMemory(7301)}) }()
	d.Stop = sync.OnceFunc(func() {
		cancel()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
		logs.Close()
	})
	t.Cleanup(d.Stop)
	if err := g.AwaitReady(ctx); err != nil {
		t.Fatal(err)
	}
	return d
}

// begin sends a paid query, and returns once it is waiting for something.
func (s *shop) begin(t *testing.T, g gatewaytest.Client, payment *x402.Payment) <-chan gatewaytest.Reply {
	reply := make(chan gatewaytest.Reply, 1)
	go func() { reply <- g.Post(t, s.path, devnet.Query, paying(payment)...) }()
	pass(500 * time.Millisecond)
	return reply
}

func TestX402PendingSettlementIsServedOnceConfirmed(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, payment := s.gateway(t, nil), facilitator.Payer().Pay()
		s.SetConfirmationDelay(20 * time.Second)
		reply := g.Post(t, s.path, devnet.Query, paying(payment)...)
		reply.Answer(t)
		if told := paymentHeader[x402.Settlement](t, reply, x402.SettlementHeader); !told.Success || told.Transaction != facilitator.Transaction(payment).String() {
			t.Errorf("got %+v", told)
		}
		s.wantTotals(t, 1, 1)
		wantCounted(t, g, x402.Settled, 1)
	})
}

func TestX402SettlementThatStaysPendingIsReportedWithItsHash(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, payment := s.gateway(t, nil), facilitator.Payer().Pay()
		wantCounted(t, g, x402.SettlementLost, 0)
		s.SetConfirmationDelay(time.Hour)
		wantDoubt(t, g.Post(t, s.path, devnet.Query, paying(payment)...), payment)
		wantCounted(t, g, x402.SettlementLost, 1)
		g.Stop()
		wantLogged(t, g.Log(), "ERROR", inDoubt, facilitator.Transaction(payment).String())
	})
}

func TestX402ServesAPayerWhoseConfirmationWasLost(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g := s.gateway(t, nil)
		s.front.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/settle" {
				s.ServeHTTP(w, r)
				return
			}
			s.front.Store(nil)
			s.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		})))
		g.Post(t, s.path, devnet.Query, paying(facilitator.Payer().Pay())...).Answer(t)
		s.wantTotals(t, 1, 1)
		wantCounted(t, g, x402.SettlementPresumed, 1)
	})
}

func TestX402UnreachableFacilitatorLeavesNoDoubt(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g := s.gateway(t, nil)
		s.front.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.unreachable.Store(true)
			w.Header().Set("Connection", "close")
			s.ServeHTTP(w, r)
		})))
		if reply := g.Post(t, s.path, devnet.Query, paying(facilitator.Payer().Pay())...); !strings.Contains(string(reply.Body), "facilitator_unavailable") {
			t.Errorf("status %d: %s", reply.Status, reply.Body)
		}
		s.wantTotals(t, 0, 1)
		wantCounted(t, g, x402.SettlementFailed, 1)
	})
}

func TestX402ShutdownLetsASettlementFinish(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		dir := t.TempDir()
		g := s.drainable(t, gatewaytest.Settings{"data_dir": dir})
		s.SetConfirmationDelay(12 * time.Second)
		reply := s.begin(t, g.Client, facilitator.Payer().Pay())
		g.Stop()
		(<-reply).Answer(t)
		if left, err := os.ReadDir(filepath.Join(dir, "x402")); err != nil || len(left) > 0 {
			t.Errorf("left behind: %v, %v", left, err)
		}
	})
}

func TestX402ShutdownReportsTheSettlementThatItCutsOff(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		settings, payment := gatewaytest.Settings{"data_dir": t.TempDir()}, facilitator.Payer().Pay()
		g := s.drainable(t, settings)
		s.SetConfirmationDelay(time.Hour)
		reply := s.begin(t, g.Client, payment)
		s.beforeSettling.Store(new(func() { <-t.Context().Done() }))
		began := time.Now()
		if g.Stop(); time.Since(began) > 20*time.Second {
			t.Errorf("the shutdown took %s", time.Since(began))
		}
		wantDoubt(t, <-reply, payment)
		wantLogged(t, g.log.String(), "ERROR", inDoubt, facilitator.Transaction(payment).String())

		next := s.gateway(t, settings)
		pass(3 * time.Minute)
		wantCounted(t, next, x402.SettlementLost, 1)
	})
}

func TestX402ShutdownBeginsNoSettlementThatItWouldCutOff(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		shared, payment := gatewaytest.Settings{"redis": map[string]string{"url": s.redis.URL()}}, facilitator.Payer().Pay()
		g, other, indexer := s.drainable(t, shared), s.gateway(t, shared), s.network.Indexers()[0]
		indexer.SetFault(devnet.FaultHang)
		replies := s.begin(t, g.Client, payment)
		time.AfterFunc(12*time.Second, func() { indexer.SetFault(devnet.FaultNone) })
		g.Stop()
		if reply := <-replies; reply.Status != http.StatusServiceUnavailable || !strings.Contains(string(reply.Body), "not charged") {
			t.Errorf("status %d: %s", reply.Status, reply.Body)
		}
		s.wantTotals(t, 0, 1)
		other.Post(t, s.path, devnet.Query, paying(payment)...).Answer(t)
	})
}

// A copy of the directory during a settlement is what a kill would leave.
func TestX402SettlementOfAKilledGatewayIsReportedOnce(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		live, killed, payment := t.TempDir(), t.TempDir(), facilitator.Payer().Pay()
		s.SetConfirmationDelay(5 * time.Second)
		reply := s.begin(t, s.gateway(t, gatewaytest.Settings{"data_dir": live}).Client, payment)
		if err := os.CopyFS(filepath.Join(killed, "x402"), os.DirFS(filepath.Join(live, "x402"))); err != nil {
			t.Fatal(err)
		}
		<-reply

		for _, want := range []int{1, 0} {
			g := s.gateway(t, gatewaytest.Settings{"data_dir": killed})
			pass(time.Minute)
			wantCounted(t, g, x402.SettlementLost, 0)
			pass(2 * time.Minute)
			wantCounted(t, g, x402.SettlementLost, want)
			if g.Stop(); want > 0 {
				wantLogged(t, g.Log(), "ERROR", inDoubt, facilitator.Transaction(payment).String(), payment.Payload.Authorization.Nonce.String())
			}
		}
	})
}

func TestX402WithAFacilitatorThatWantsTokens(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		public, private, _ := ed25519.GenerateKey(nil)
		s.front.Store(new(http.HandlerFunc(facilitator.DemandTokens("id", public, s).ServeHTTP)))
		payment := facilitator.Payer().Pay()
		wantTerms(t, s.gateway(t, nil).Post(t, s.path, devnet.Query, paying(payment)...), "Verification failed: the facilitator is unavailable")

		section, secret := facilitator.Config("http://"+s.port.Addr().String()), base64.StdEncoding.EncodeToString(private)
		section["facilitator_key"] = map[string]string{"id": "id", "secret": secret}
		g := s.gateway(t, gatewaytest.Settings{"x402": section})
		g.Post(t, s.path, devnet.Query, paying(payment)...).Answer(t)
		s.wantTotals(t, 1, 1)
		if g.Stop(); strings.Contains(g.Log(), secret) || strings.Contains(g.Log(), "Bearer") {
			t.Errorf("a secret is in the log:\n%s", g.Log())
		}
	})
}

func TestX402SettlesWithoutAJournal(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "x402"), nil, 0o600); err != nil {
			t.Fatal(err)
		}
		g := s.gateway(t, gatewaytest.Settings{"data_dir": dir})
		g.Post(t, s.path, devnet.Query, paying(facilitator.Payer().Pay())...).Answer(t)
		g.Stop()
		wantLogged(t, g.Log(), "WARN", "a crash would leave this settlement unreported")
	})
}
