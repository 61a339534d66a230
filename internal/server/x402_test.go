package server_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/redistest"
	"graphgateway/internal/x402"
)

// shop is a network with one indexer, a facilitator, and gateways that use both.
type shop struct {
	*facilitator.Facilitator
	network            *devnet.Network
	port               *ports.Port // the facilitator's
	unreachable        atomic.Bool // the facilitator takes no new connections
	path               string
	redis              *redistest.Server
	restart, restarted chan struct{}
	// beforeSettling is called on each /settle, if set.
	beforeSettling atomic.Pointer[func()]
	// front, if set, gets the calls in the facilitator's place.
	front atomic.Pointer[http.HandlerFunc]
}

// inShop runs a test on fake time. Redis runs outside the bubble, so that the clock
// stands still during a round trip.
func inShop(t *testing.T, test func(*testing.T, *shop)) {
	s := &shop{redis: redistest.Start(t), restart: make(chan struct{}), restarted: make(chan struct{})}
	defer close(s.restart)
	go func() {
		for range s.restart {
			s.redis.Restart()
			s.restarted <- struct{}{}
		}
	}()
	onFakeTime(t, func(t *testing.T) {
		s.open(t)
		test(t, s)
	})
}

func (s *shop) restartRedis() {
	s.restart <- struct{}{}
	<-s.restarted
}

func (s *shop) open(t *testing.T) {
	s.Facilitator, s.port = facilitator.New(), ports.InMemory(4020)
	s.network = gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: devnet.DefaultIndexers()[:1]})
	s.path = "/api/x402/subgraphs/id/" + s.network.Subgraph().String()
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hook := s.beforeSettling.Load(); hook != nil && r.URL.Path == "/settle" {
			(*hook)()
		}
		if front := s.front.Load(); front != nil {
			(*front)(w, r)
			return
		}
		s.ServeHTTP(w, r)
	})}
	go func() { _ = server.Serve(s.port) }()
	t.Cleanup(func() { _ = server.Close() })
}

func (s *shop) dial(ctx context.Context, network, address string) (net.Conn, error) {
	switch address {
	case s.port.Addr().String():
		if s.unreachable.Load() {
			return nil, net.ErrClosed
		}
		return s.port.Dial(ctx)
	case s.redis.Addr():
		return redistest.Dial(ctx, network, address)
	}
	return s.network.Dial(ctx, network, address)
}

func (s *shop) gateway(t *testing.T, extra gatewaytest.Settings) *gatewaytest.Gateway {
	t.Helper()
	return gatewaytest.StartOnPipes(t, s.network, s.dial, func(settings gatewaytest.Settings) {
		settings["x402"] = facilitator.Config("http://" + s.port.Addr().String())
		maps.Copy(settings, extra)
	})
}

func (s *shop) wantTotals(t *testing.T, settled uint64, receipts int) {
	t.Helper()
	seen, _ := s.network.Totals()
	if received := s.Balance(facilitator.Receiver()); received != settled*facilitator.Price || seen != receipts {
		t.Errorf("want %d payments and %d receipts, got %d millionths and %d", settled, receipts, received, seen)
	}
}

func paying(payment *x402.Payment) []string {
	return []string{"Authorization", "", x402.PaymentHeader, x402.Encode(payment)}
}

func paymentHeader[T any](t *testing.T, reply gatewaytest.Reply, name string) (message T) {
	t.Helper()
	decoded, err := base64.StdEncoding.DecodeString(reply.Header.Get(name))
	if err != nil || json.Unmarshal(decoded, &message) != nil {
		t.Errorf("no %s in a reply with status %d: %s", name, reply.Status, reply.Body)
	}
	return message
}

func wantTerms(t *testing.T, reply gatewaytest.Reply, reason string) {
	t.Helper()
	if terms := paymentHeader[x402.Terms](t, reply, x402.TermsHeader); reply.Status != http.StatusPaymentRequired || terms.Error != reason {
		t.Errorf("want 402 and %q, got %d and %q", reason, reply.Status, terms.Error)
	}
}

func TestX402Terms(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g := s.gateway(t, nil)
		reply := g.Post(t, s.path, devnet.Query) // an API key pays for nothing here
		wantTerms(t, reply, "Payment-Signature header is required")
		offer := paymentHeader[struct{ Accepts []json.RawMessage }](t, reply, x402.TermsHeader).Accepts
		want := `{"scheme":"exact","network":"eip155:84532","amount":"1000","asset":"0x036CbD53842c5426634e7929541eC2318f3dCF7e","payTo":"` +
			facilitator.Receiver().String() + `","maxTimeoutSeconds":300,"extra":{"name":"USDC","version":"2","assetTransferMethod":"eip3009"}}`
		exposed := reply.Header.Get("Access-Control-Expose-Headers")
		if len(offer) != 1 || string(offer[0]) != want || len(reply.Body) != 0 || !strings.Contains(exposed, "payment-required, payment-response") {
			t.Errorf("offer %s, body %q, exposed %s", offer, reply.Body, exposed)
		}
		wantTerms(t, g.Post(t, s.path, devnet.Query, x402.PaymentHeader, "!"), "Invalid or malformed payment header")
		cheap := facilitator.Payer().Pay()
		cheap.Accepted.Amount = 1
		wantTerms(t, g.Post(t, s.path, devnet.Query, paying(cheap)...), "Unable to find matching payment requirements")
		wantTerms(t, g.Post(t, s.path, devnet.Query, paying(facilitator.NewWallet("poor").Pay())...), "Verification failed: insufficient_funds")
		s.wantTotals(t, 0, 0)

		proxied := s.gateway(t, gatewaytest.Settings{"trusted_proxies": []string{"127.0.0.1"}})
		forwarded := []string{"X-Forwarded-Proto", "https, http", "X-Forwarded-Host", "gateway.example"}
		for want, reply := range map[string]gatewaytest.Reply{
			g.URL: reply,
			strings.Replace(g.URL, "http", "https", 1): g.Post(t, s.path, devnet.Query, forwarded...),
			"https://gateway.example":                  proxied.Post(t, s.path, devnet.Query, forwarded...),
		} {
			if got := paymentHeader[x402.Terms](t, reply, x402.TermsHeader).Resource.URL; got != want+s.path {
				t.Errorf("want the resource under %s, got %s", want, got)
			}
		}
	})
}

func TestX402PaysOnEveryRoute(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, payer := s.gateway(t, nil), facilitator.Payer()
		deployment := "/api/x402/deployments/id/" + s.network.Deployment().String()
		for _, path := range []string{s.path, deployment, deployment + "/indexers/id/" + s.network.Indexers()[0].ID().String()} {
			payment := payer.Pay()
			reply := g.Post(t, path, devnet.Query, append(paying(payment), "X-Payment", x402.Encode(facilitator.NewWallet("other").Pay()))...)
			reply.Answer(t)
			got := paymentHeader[x402.Settlement](t, reply, x402.SettlementHeader)
			if !got.Success || got.Payer != payer.Address().String() || got.Transaction == "" || reply.Header.Get("Graph-Attestation") == "" {
				t.Errorf("%s: %+v", path, got)
			}
			wantTerms(t, g.Post(t, path, devnet.Query, paying(payment)...), "Verification failed: invalid_exact_evm_nonce_already_used")
		}
		s.wantTotals(t, 3, 3)
		if metrics := g.Private.Do(t, http.MethodGet, "/metrics", "").Body; !strings.Contains(string(metrics), `gw_x402_requests_total{result="settled"} 3`) {
			t.Error("the metrics lack three settlements")
		}
		if g.Stop(); strings.Count(g.Log(), `"user_address":"`+payer.Address().String()) != 3 {
			t.Errorf("want three queries reported as the payer's:\n%s", g.Log())
		}
	})
}

func TestX402ChargesOnlyForAnAnswer(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, payer := s.gateway(t, nil), facilitator.Payer()
		payment := payer.Pay()
		free := func(path, query, want string, payment *x402.Payment) {
			t.Helper()
			reply := g.Post(t, path, query, paying(payment)...)
			if reply.Status != http.StatusOK || !strings.Contains(string(reply.Body), want) || reply.Header.Get(x402.SettlementHeader) != "" {
				t.Errorf("want %q for free, got status %d: %s", want, reply.Status, reply.Body)
			}
		}
		free("/api/x402/subgraphs/id/0OIl", devnet.Query, "invalid subgraph ID", payment)
		free("/api/x402/deployments/id/"+graph.Hash{1}.String(), devnet.Query, "subgraph not found", payment)
		free(s.path, "{ tokens {", "bad query", payment)
		s.wantTotals(t, 0, 0)
		g.Post(t, s.path, devnet.Query, paying(payment)...).Answer(t) // the same payment is still good

		free(s.path, "{ noSuchField }", "noSuchField", payer.Pay())
		s.network.Indexers()[0].SetFault(devnet.FaultForged)
		payment = payer.Pay()
		free(s.path, devnet.Query, "bad indexers", payment)
		wantTerms(t, g.Post(t, s.path, devnet.Query, paying(payment)...), "Verification failed: this payment has already been used")
		if received := s.Balance(facilitator.Receiver()); received != facilitator.Price {
			t.Errorf("received %d for one answer", received)
		}
	})
}

func TestX402SettlesAfterTheClientLeaves(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		g, indexer := s.gateway(t, nil), s.network.Indexers()[0]
		indexer.SetFault(devnet.FaultHang)
		ctx, hangUp := context.WithCancel(t.Context())
		request := httptest.NewRequestWithContext(ctx, http.MethodPost, s.path, strings.NewReader(gatewaytest.Body(devnet.Query)))
		request.Header = http.Header{"Content-Type": {"application/json"}, x402.PaymentHeader: {x402.Encode(facilitator.Payer().Pay())}}
		var done atomic.Bool
		var handler sync.WaitGroup
		handler.Go(func() {
			g.App.Public().ServeHTTP(httptest.NewRecorder(), request)
			done.Store(true)
		})
		for indexer.Queries() == 0 && !done.Load() {
			g.Do(t, http.MethodGet, "/", "")
		}
		hangUp()
		indexer.SetFault(devnet.FaultNone)
		handler.Wait()
		s.wantTotals(t, 1, 1)
		g.Stop()
		wantLogged(t, g.Log(), "WARN", "the answer could not be sent", `"transaction":"0x`)
	})
}

// race sends the payments at once, taking the gateways in turn. No payment settles
// until each has been refused or has got that far, so all of them verify.
func (s *shop) race(t *testing.T, gateways []*gatewaytest.Gateway, payments []*x402.Payment) map[int][]gatewaytest.Reply {
	var arrived atomic.Int64
	all := make(chan struct{})
	arrive := func() {
		if arrived.Add(1) == int64(len(payments)) {
			close(all)
		}
	}
	s.beforeSettling.Store(new(func() { arrive(); <-all }))
	replies := make(chan gatewaytest.Reply)
	for i, payment := range payments {
		go func() {
			reply := gateways[i%len(gateways)].Post(t, s.path, devnet.Query, paying(payment)...)
			arrive()
			replies <- reply
		}()
	}
	byStatus := map[int][]gatewaytest.Reply{}
	for range payments {
		reply := <-replies
		byStatus[reply.Status] = append(byStatus[reply.Status], reply)
	}
	return byStatus
}

// replicas are three, so that no race fills one's pool of Redis connections. The
// library would wait on a timer that it shares between bubbles.
func (s *shop) replicas(t *testing.T) []*gatewaytest.Gateway {
	shared := gatewaytest.Settings{"redis": map[string]string{"url": s.redis.URL()}}
	return []*gatewaytest.Gateway{s.gateway(t, shared), s.gateway(t, shared), s.gateway(t, shared)}
}

func TestX402CopiesOfAPaymentBuyOneQueryAcrossReplicas(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		payment := facilitator.Payer().Pay()
		replies := s.race(t, s.replicas(t), []*x402.Payment{payment, payment, payment, payment, payment, payment})
		if len(replies[http.StatusOK]) != 1 || len(replies[http.StatusPaymentRequired]) != 5 {
			t.Errorf("got %+v", replies)
		}
		for _, reply := range replies[http.StatusPaymentRequired] {
			wantTerms(t, reply, "Verification failed: this payment has already been used")
		}
		s.wantTotals(t, 1, 1)
	})
}

func TestX402SmallBalanceBuysOneAnswerAndWastesFewFees(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		wallet := facilitator.NewWallet("small")
		s.SetBalance(wallet.Address(), facilitator.Price)
		payments := make([]*x402.Payment, x402.MaxUnpaid+8)
		for i := range payments {
			payments[i] = wallet.Pay()
		}
		replies := s.race(t, s.replicas(t), payments)
		served, unsettled, throttled := replies[http.StatusOK], replies[http.StatusPaymentRequired], replies[http.StatusTooManyRequests]
		if len(served) != 1 || len(unsettled) != x402.MaxUnpaid-1 || len(throttled) != 8 {
			t.Errorf("%d served, %d unsettled, %d throttled", len(served), len(unsettled), len(throttled))
		}
		for _, reply := range unsettled {
			got := paymentHeader[x402.Settlement](t, reply, x402.SettlementHeader)
			if got.Success || got.Reason != "insufficient_funds" || reply.Header.Get("Graph-Attestation") != "" ||
				string(reply.Body) != `{"error":"Settlement failed","details":"insufficient_funds"}`+"\n" {
				t.Errorf("got %+v: %s", got, reply.Body)
			}
		}
		s.wantTotals(t, 1, x402.MaxUnpaid)
	})
}

func TestX402AloneIsRefusedWhileRedisIsDown(t *testing.T) {
	inShop(t, func(t *testing.T, s *shop) {
		payment := facilitator.Payer().Pay()
		g := s.gateway(t, gatewaytest.Settings{"redis": map[string]string{"url": s.redis.URL()}})
		s.redis.Kill()
		reply := g.Post(t, s.path, devnet.Query, paying(payment)...)
		if reply.Status != http.StatusServiceUnavailable || reply.Header.Get("Retry-After") == "" || !strings.Contains(string(reply.Body), "replay") {
			t.Errorf("status %d: %s", reply.Status, reply.Body)
		}
		s.wantTotals(t, 0, 0)
		g.Query(t, devnet.Query).Answer(t)
		s.restartRedis()
		g.Post(t, s.path, devnet.Query, paying(payment)...).Answer(t)
		s.wantTotals(t, 1, 2)
	})
}
