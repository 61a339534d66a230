package indexer

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"

	"graphgateway/graph"
)

// recording is a reply of indexer-service 2.2.1, whose graph-node was a
// stand-in. Only one with status 200 has the request that it answered.
type recording struct {
	Deployment graph.DeploymentID
	Allocation graph.AllocationID
	Request    string
	Status     int
	Headers    map[string]string
	Body       string
}

func readRecordings(t *testing.T) (recordings map[string]recording) {
	if err := json.Unmarshal(must(os.ReadFile("testdata/indexer-service-2.2.1.json")), &recordings); err != nil {
		t.Fatal(err)
	}
	return recordings
}

func (r recording) replay(t *testing.T) (*Answer, *Failure) {
	request := newRequest(serve(t, func(w http.ResponseWriter, req *http.Request) {
		for name, value := range r.Headers {
			w.Header().Set(name, value)
		}
		replyWith(r.Status, r.Body)(w, req)
	}))
	request.Deployment, request.Allocation = r.Deployment, r.Allocation
	request.Body, request.BodyHash = []byte(r.Request), graph.Keccak256([]byte(r.Request))
	disputeManager := must(graph.ParseAddress("0x" + strings.Repeat("5", 40)))
	client := NewClient(Options{AllowPrivate: true, Attestations: graph.NewAttestationDomain(1337, disputeManager)})
	t.Cleanup(client.Close)
	return ask(t, client, request, nil)
}

func TestRecordedAnswer(t *testing.T) {
	recorded := readRecordings(t)["attested"]
	answer, failure := recorded.replay(t)
	if failure != nil {
		t.Fatal(failure)
	}
	var envelope struct{ GraphQLResponse string }
	if err := json.Unmarshal([]byte(recorded.Body), &envelope); err != nil {
		t.Fatal(err)
	}
	if string(answer.Body) != envelope.GraphQLResponse || answer.Attestation == nil || answer.Indexed == nil {
		t.Errorf("got %q with attestation %v at block %v", answer.Body, answer.Attestation, answer.Indexed)
	}
	recorded.Request += " "
	if _, failure := recorded.replay(t); failure == nil || failure.Reason != graph.ReasonBadAttestation {
		t.Errorf("as the answer to another request: got %#v", failure)
	}
}

func TestRecordedRefusals(t *testing.T) {
	recordings := readRecordings(t)
	for name, want := range map[string]struct {
		reason graph.Reason
		says   string
	}{
		"unknown-signer":     {graph.ReasonPaymentRefused, "No sender found for signer"},
		"no-receipt":         {graph.ReasonPaymentRefused, "No Tap receipt was found"},
		"no-balance":         {graph.ReasonPaymentRefused, "sufficient balance"},
		"denied":             {graph.ReasonPaymentRefused, "denylisted"},
		"not-eligible":       {graph.ReasonAllocationRefused, "is not eligible"},
		"redeemed":           {graph.ReasonAllocationRefused, "Closing RAV already redeemed"},
		"price":              {graph.ReasonPriceRefused, "minimum value"},
		"clock":              {graph.ReasonPaymentRefused, "outside of current system time"},
		"over-limit":         {graph.ReasonPaymentRefused, "higher than the limit"},
		"wrong-provider":     {graph.ReasonPaymentRefused, "Invalid service_provider"},
		"wrong-payer":        {graph.ReasonPaymentRefused, "Invalid payer"},
		"wrong-data-service": {graph.ReasonPaymentRefused, "Invalid data_service"},
		"node-down":          {graph.ReasonNoAttestation, "Failed to process query"},
	} {
		t.Run(name, func(t *testing.T) {
			_, f := recordings[name].replay(t)
			if f == nil || f.Reason != want.reason || !strings.Contains(f.Message, want.says) || f.Blame == BlameQuery {
				t.Errorf("got %#v, want %+v", f, want)
			}
		})
	}
}
