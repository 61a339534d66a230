package indexer

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"graphgateway/graph"
)

const (
	testQuery = `{"query":"{tokens {id}}"}`
	testBody  = `{"data":{"tokens":[{"id":"a\"é\\<😀>"}]}}`
)

var (
	testDomain     = graph.NewAttestationDomain(1337, graph.Address{1})
	testDeployment = graph.DeploymentID{7}
	allocationKey  = must(graph.ParseSigningKey(graph.Hash{1}.String()))
	strangerKey    = must(graph.ParseSigningKey(graph.Hash{2}.String()))
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newClient(t testing.TB, options Options) *Client {
	options.Attestations = testDomain
	client := NewClient(options)
	t.Cleanup(client.Close)
	return client
}

func newRequest(base string) *Request {
	return &Request{
		URL:        must(url.Parse(base)),
		Deployment: testDeployment,
		Allocation: graph.AllocationID(allocationKey.Address()),
		Receipt:    "cmVjZWlwdA==",
		Body:       []byte(testQuery),
		BodyHash:   graph.Keccak256([]byte(testQuery)),
	}
}

// serve starts an indexer on loopback and returns its URL.
func serve(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func replyWith(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func attest(key *graph.SigningKey, deployment graph.DeploymentID, request, response string) *graph.Attestation {
	a := must(testDomain.Attest(key, deployment, graph.Keccak256([]byte(request)), graph.Keccak256([]byte(response))))
	return &a
}

func wrap(body string, attestation *graph.Attestation) string {
	return fmt.Sprintf(`{"graphQLResponse":%s,"attestation":%s}`, must(json.Marshal(body)), must(json.Marshal(attestation)))
}

// attested is the envelope of an honest indexer.
func attested(body string) string {
	return wrap(body, attest(allocationKey, testDeployment, testQuery, body))
}

func withError(message string) string {
	return fmt.Sprintf(`{"errors":[{"locations":[],"message":%s}]}`, must(json.Marshal(message)))
}

// ask sends the request and verifies the reply, which lives until the test ends.
func ask(t testing.TB, client *Client, request *Request, known *Answer) (*Answer, *Failure) {
	reply, failure := client.Send(t.Context(), request)
	if failure != nil {
		return nil, failure
	}
	t.Cleanup(reply.Release)
	return reply.Verify(known)
}

// askFor has an indexer send the given reply to a paid query.
func askFor(t testing.TB, reply string, known *Answer) (*Answer, *Failure) {
	return ask(t, newClient(t, Options{AllowPrivate: true}), newRequest(serve(t, replyWith(http.StatusOK, reply))), known)
}

// received is the Reply that Send returns for these bytes.
func received(client *Client, request *Request, reply []byte) *Reply {
	raw := client.memory.get(len(reply))
	raw.bytes = append(raw.bytes, reply...)
	return &Reply{client: client, request: *request, raw: raw}
}

func wantFailure(t testing.TB, failure *Failure, reason graph.Reason, detail string) {
	t.Helper()
	if failure == nil || failure.Reason != reason || failure.Detail != detail {
		t.Fatalf("got %#v, want %s with %q", failure, reason, detail)
	}
}

func wantAllMemoryBack(t *testing.T, client *Client) {
	t.Helper()
	fresh := newMemory(client.maxResponseBytes)
	if m := client.memory; m.medium.free != fresh.medium.free || m.large.free != fresh.large.free || len(m.medium.held)+len(m.large.held) > 0 {
		t.Errorf("memory is still held: %v, %v", m.medium.held, m.large.held)
	}
}
