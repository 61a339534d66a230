package gatewaytest

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

// Client sends requests to a gateway's public port, with the local network's key.
type Client struct {
	URL  string // without a trailing slash
	HTTP *http.Client
}

// Reply is a whole response.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Failure is an error of the gateway, as a client reads it.
type Failure struct {
	Message    string
	Extensions struct {
		Code      string
		Retryable bool
		Indexers  []struct {
			Indexer graph.IndexerID
			Reason  graph.Reason
			Detail  string
		}
	}
}

// Body returns the JSON request for a query text.
func Body(query string) string {
	body, _ := json.Marshal(map[string]string{"query": query}) // strings always marshal
	return string(body)
}

// SubgraphPath returns the query route of the local network's subgraph.
func SubgraphPath(network *devnet.Network) string {
	return "/api/subgraphs/id/" + network.Subgraph().String()
}

// Do sends a request. headers are names and values in turn; an empty value
// removes a header. It may be called from any goroutine: a transport error
// fails the test and gives an empty Reply.
func (c Client) Do(t testing.TB, method, path, body string, headers ...string) Reply {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, c.URL+path, strings.NewReader(body))
	if err != nil {
		t.Error(err)
		return Reply{}
	}
	headers = append([]string{"Authorization", "Bearer " + devnet.APIKey, "Content-Type", "application/json"}, headers...)
	for i := 0; i < len(headers); i += 2 {
		if request.Header.Set(headers[i], headers[i+1]); headers[i+1] == "" {
			request.Header.Del(headers[i])
		}
	}
	response, err := c.HTTP.Do(request)
	if err != nil {
		t.Error(err)
		return Reply{}
	}
	defer response.Body.Close()
	reply := Reply{Status: response.StatusCode, Header: response.Header}
	if reply.Body, err = io.ReadAll(response.Body); err != nil {
		t.Error(err)
	}
	return reply
}

// Post sends a query text to path.
func (c Client) Post(t testing.TB, path, query string, headers ...string) Reply {
	t.Helper()
	return c.Do(t, http.MethodPost, path, Body(query), headers...)
}

// Failure returns the gateway's own error, or nil for an indexer's answer.
func (r Reply) Failure() *Failure {
	var body struct{ Errors []Failure }
	if json.Unmarshal(r.Body, &body) != nil || len(body.Errors) == 0 || body.Errors[0].Extensions.Code == "" {
		return nil
	}
	return &body.Errors[0]
}

// Answer fails the test unless the reply is an untampered answer to devnet.Query.
func (r Reply) Answer(t testing.TB) devnet.Provenance {
	t.Helper()
	provenance, err := devnet.Inspect(r.Body)
	if err != nil || provenance.Tampered || r.Status != http.StatusOK {
		t.Errorf("want a true answer, got status %d: %s", r.Status, r.Body)
	}
	return provenance
}

// Receipt is one entry of the graph-receipts header.
type Receipt struct {
	Indexer    graph.IndexerID
	Allocation graph.AllocationID
	Value      graph.Wei
	Digest     graph.Hash
}

// Receipts reads the graph-receipts header, which may be absent.
func (r Reply) Receipts(t testing.TB) []Receipt {
	t.Helper()
	var receipts []Receipt
	if header := r.Header.Get("graph-receipts"); header != "" {
		if err := json.Unmarshal([]byte(header), &receipts); err != nil {
			t.Errorf("graph-receipts: %v", err)
		}
	}
	return receipts
}
