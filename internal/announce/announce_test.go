package announce_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/announce"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// allocationKey returns the key of the local network's nth allocation. The first
// indexer has the first.
func allocationKey(n uint32) *graph.SigningKey {
	key := graph.Keccak256([]byte("devnet allocation"))
	binary.BigEndian.PutUint32(key[28:], n)
	return must(graph.ParseSigningKey(key.String()))
}

// rig is a gateway behind a proxy, so that a test can name the caller.
type rig struct {
	*gatewaytest.Gateway
	t        *testing.T
	indexer  *devnet.Indexer
	audience announce.Audience
}

func behindProxy(s gatewaytest.Settings) { s["trusted_proxies"] = []string{"127.0.0.1"} }

func withRig(t *testing.T, test func(rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := gatewaytest.Start(t, devnet.Options{InMemory: true, Indexers: make([]devnet.IndexerSpec, 2)}, behindProxy)
		time.Sleep(time.Second)
		test(rig{g, t, g.Net.Indexers()[0], announce.Audience{ChainID: devnet.ChainID, Payer: g.Net.Contracts().Payer}})
	})
}

// sign lets time pass, so that each announcement is later than the last.
func (r rig) sign(allocation uint32) *announce.Announcement {
	time.Sleep(time.Millisecond)
	return must(announce.Sign(allocationKey(allocation), r.audience, r.indexer.ID(), time.Now()))
}

func (r rig) put(a *announce.Announcement, caller string) int {
	return r.Do(r.t, http.MethodPut, announce.Path, string(must(json.Marshal(a))), "X-Forwarded-For", caller).Status
}

func (r rig) send(a *announce.Announcement, wantError string) {
	r.t.Helper()
	if err := a.Send(r.t.Context(), r.HTTP, must(url.Parse(r.URL))); (err == nil) != (wantError == "") || !strings.Contains(fmt.Sprint(err), wantError) {
		r.t.Errorf("got %v, want %q", err, wantError)
	}
}

// shows reports whether the gateway's picture of the indexer, a second from now, has a text.
func (r rig) shows(text string) bool {
	time.Sleep(time.Second)
	return strings.Contains(string(r.Private.Do(r.t, http.MethodGet, "/network/indexers/"+r.indexer.ID().String(), "").Body), text)
}

func TestAnnouncementStartsAProbe(t *testing.T) {
	withRig(t, func(r rig) {
		r.indexer.SetFault(devnet.FaultPaused)
		if r.shows("paused") {
			r.t.Fatal("probed without an announcement")
		}
		r.send(r.sign(1), "")
		if !r.shows("paused") {
			r.t.Error("not probed within a second")
		}

		r.indexer.Reallocate()
		time.Sleep(2 * time.Second)
		r.send(r.sign(3), "status 403")
		r.send(r.sign(1), "")
		if !r.shows(r.indexer.Allocation(r.Net.Deployment()).String()) {
			r.t.Error("the new allocation is not known within a second")
		}
		r.send(r.sign(1), "status 403")
		r.send(r.sign(3), "")
	})
}

func TestRefusalsStartNoProbe(t *testing.T) {
	withRig(t, func(r rig) {
		earlier, taken := r.sign(1), r.sign(1)
		r.send(taken, "")
		time.Sleep(time.Second)
		r.indexer.SetFault(devnet.FaultPaused)
		key, id, now := allocationKey(1), r.indexer.ID(), time.Now()
		redated := *taken
		redated.TimestampMs++
		readdressed := must(announce.Sign(key, announce.Audience{ChainID: 1, Payer: r.audience.Payer}, id, now))
		readdressed.Audience = r.audience

		r.send(taken, "status 409")
		r.send(earlier, "status 409")
		r.send(&redated, "status 403")
		r.send(readdressed, "status 403")
		r.send(r.sign(2), "status 403") // another indexer's
		r.send(must(announce.Sign(key, announce.Audience{ChainID: devnet.ChainID, Payer: graph.Address{1}}, id, now)), "its payer is "+r.audience.Payer.String())
		r.send(must(announce.Sign(key, r.audience, id, now.Add(-61*time.Second))), "within a minute")
		r.send(must(announce.Sign(key, r.audience, id, now.Add(61*time.Second))), "within a minute")
		r.send(must(announce.Sign(key, r.audience, graph.IndexerID{1}, now)), "status 404")
		taken.Signature = taken.Signature[:64]
		r.send(taken, "signature must be 65 bytes")
		for _, body := range []string{"", "{}", "[]", `{"indexer":"me"}`, strings.Repeat(" ", 2000)} {
			if reply := r.Do(r.t, http.MethodPut, announce.Path, body); reply.Status != http.StatusBadRequest {
				r.t.Errorf("%.20q: got %d %s", body, reply.Status, reply.Body)
			}
		}
		if r.shows("paused") {
			r.t.Error("a refused announcement started a probe")
		}
	})
}

func TestRestartTakesNoOldAnnouncement(t *testing.T) {
	withRig(t, func(r rig) {
		old := r.sign(1)
		r.send(old, "")
		r.Stop()
		time.Sleep(time.Second)
		r.Gateway = gatewaytest.Launch(r.t, r.Net, true, behindProxy)
		r.AwaitReady(r.t)
		r.send(old, "status 409")
		r.send(r.sign(1), "")
	})
}

func TestStrangersCannotLockAnIndexerOut(t *testing.T) {
	withRig(t, func(r rig) {
		const home = "192.0.2.1"
		want := func(what string, got, status int) {
			r.t.Helper()
			if got != status {
				r.t.Errorf("%s: got %d, want %d", what, got, status)
			}
		}
		forged := r.sign(2)
		for i := range 10 {
			want("a forgery", r.put(forged, fmt.Sprint("2001:db8::", i)), http.StatusForbidden)
		}
		want("one more from that network", r.put(forged, "2001:db8::ff"), http.StatusTooManyRequests)
		time.Sleep(time.Second) // in case the two addresses hash alike
		want("the indexer", r.put(r.sign(1), home), http.StatusAccepted)

		honest, later, refused := r.sign(1), r.sign(1), 0
		for i := range 600 {
			if r.put(forged, fmt.Sprintf("2001:db8:1:%x::1", i)) == http.StatusTooManyRequests {
				refused++
			}
		}
		if refused < 100 {
			r.t.Errorf("only %d of 600 callers were turned away", refused)
		}
		want("the indexer, during a flood", r.put(honest, home), http.StatusAccepted)
		want("from a new address, during it", r.put(later, "192.0.2.2"), http.StatusTooManyRequests)
		time.Sleep(time.Second)
		want("from a new address, after it", r.put(later, "192.0.2.2"), http.StatusAccepted)
	})
}

// The local indexers have no keys, so the network subgraph is made to name one that has.
func TestIndexersOwnKeyIsTaken(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{Indexers: make([]devnet.IndexerSpec, 1), NoKafka: true})
	key, trusted := must(graph.ParseSigningKey(strings.Repeat("11", 32))), network.TrustedIndexers()[0]
	proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL = must(url.Parse(trusted.URL())) }}
	renamed := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := httptest.NewRecorder()
		proxy.ServeHTTP(reply, r)
		_, _ = io.WriteString(w, strings.ReplaceAll(reply.Body.String(), network.Indexers()[0].ID().String(), key.Address().String()))
	}))
	t.Cleanup(renamed.Close)
	g := gatewaytest.Launch(t, network, false, func(s gatewaytest.Settings) {
		s["trusted_indexers"] = []gatewaytest.Settings{{"url": renamed.URL, "auth": trusted.Token()}}
	})
	g.AwaitReady(t)
	audience := announce.Audience{ChainID: devnet.ChainID, Payer: network.Contracts().Payer}
	rig{Gateway: g, t: t}.send(must(announce.Sign(key, audience, graph.IndexerID(key.Address()), time.Now())), "")
}

// A wallet signs the text that the manual gives, and knows nothing of this package.
func TestSignatureIsOfAPersonalMessage(t *testing.T) {
	key := allocationKey(1)
	a := must(announce.Sign(key, announce.Audience{ChainID: 42161, Payer: graph.Address{19: 0xab}}, graph.IndexerID{19: 0xcd}, time.UnixMilli(1700000000000)))
	message := "graph gateway announcement: chain 42161, payer 0x00000000000000000000000000000000000000ab, " +
		"indexer 0x00000000000000000000000000000000000000cd, timestamp_ms 1700000000000"
	digest := graph.Keccak256(fmt.Appendf(nil, "\x19Ethereum Signed Message:\n%d%s", len(message), message))
	if signer, err := graph.Signature(a.Signature).Recover(digest); err != nil || signer != key.Address() {
		t.Errorf("recovered %s, %v; want %s", signer, err, key.Address())
	}
}
