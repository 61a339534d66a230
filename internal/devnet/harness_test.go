package devnet

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"graphgateway/graph"
	"graphgateway/tap"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// harness is a minimal gateway: it pays for queries and reads envelopes.
type harness struct {
	*Network
	t      testing.TB
	client *http.Client
	signer *graph.SigningKey
}

func start(t testing.TB, options Options) *harness {
	t.Helper()
	n, err := Start(options)
	if err != nil {
		t.Fatal(err)
	}
	h := &harness{n, t, &http.Client{Transport: &http.Transport{DialContext: n.Dial}}, mustKey(SignerKey)}
	t.Cleanup(func() {
		n.Close()
		h.client.CloseIdleConnections()
	})
	return h
}

// onFakeTime runs a test with an in-memory network, and its first indexer.
func onFakeTime(t *testing.T, options Options, test func(*testing.T, *harness, *Indexer)) {
	t.Helper()
	options.InMemory = true
	synctest.Test(t, func(t *testing.T) {
		h := start(t, options)
		test(t, h, h.Indexers()[0])
	})
}

func one(spec IndexerSpec) Options { return Options{Indexers: []IndexerSpec{spec}, NoKafka: true} }

type reply struct {
	err             error
	status          int
	header          http.Header
	request, body   string
	GraphQLResponse string
	Attestation     *graph.Attestation
}

func (h *harness) send(method, url, body string, header ...string) reply {
	request, err := http.NewRequestWithContext(h.t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return reply{err: err}
	}
	request.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response, err := h.client.Do(request)
	if err != nil {
		return reply{err: err}
	}
	defer response.Body.Close()
	raw, err := io.ReadAll(response.Body)
	r := reply{err: err, status: response.StatusCode, header: response.Header, request: body, body: string(raw)}
	_ = json.Unmarshal(raw, &r) // not every reply is an envelope
	return r
}

func (h *harness) post(url, body string, header ...string) reply {
	return h.send(http.MethodPost, url, body, header...)
}

func request(query string) string {
	body, _ := json.Marshal(map[string]string{"query": query})
	return string(body)
}

func queryURL(base string, d graph.DeploymentID) string { return base + "subgraphs/id/" + d.String() }

func (h *harness) receipt(i *Indexer, d graph.DeploymentID) tap.Receipt {
	return tap.Receipt{
		Collection: tap.CollectionOf(i.Allocation(d)), Payer: h.contracts.Payer, DataService: h.contracts.SubgraphService,
		ServiceProvider: i.ID(), TimestampNs: uint64(time.Now().UnixNano()), Value: graph.NewWei(133e12),
	}
}

func (h *harness) sign(receipt tap.Receipt) string {
	signed, _, err := receipt.Sign(tap.NewDomain(ChainID, h.contracts.Collector), h.signer)
	if err != nil {
		h.t.Error(err)
	}
	header, err := signed.Header()
	if err != nil {
		h.t.Error(err)
	}
	return header
}

func (h *harness) pay(i *Indexer, receipt tap.Receipt, query string) reply {
	return h.post(queryURL(i.URL(), h.Deployment()), request(query), "tap-receipt", h.sign(receipt))
}

func (h *harness) ask(i *Indexer, query string) reply {
	return h.pay(i, h.receipt(i, h.Deployment()), query)
}

func (h *harness) attested(r reply, by graph.AllocationID, d graph.DeploymentID) bool {
	domain := graph.NewAttestationDomain(ChainID, h.contracts.DisputeManager)
	return r.Attestation != nil &&
		domain.Verify(r.Attestation, by, d, graph.Keccak256([]byte(r.request)), graph.Keccak256([]byte(r.GraphQLResponse))) == nil
}

func (h *harness) askNetwork(body string) string {
	trusted := h.TrustedIndexers()[0]
	return h.post(trusted.URL(), body, "Authorization", "Bearer "+trusted.Token()).GraphQLResponse
}

func wantReply(t *testing.T, r reply, status int, fragment string) {
	t.Helper()
	if r.err != nil || r.status != status || !strings.Contains(r.body, fragment) {
		t.Errorf("got %d %.400s (error %v), want %d with %q", r.status, r.body, r.err, status, fragment)
	}
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s:\n got %v\nwant %v", what, got, wanted)
	}
}

func inspect(t *testing.T, body string) Provenance {
	t.Helper()
	provenance, err := Inspect([]byte(body))
	if err != nil {
		t.Fatal(err)
	}
	return provenance
}
