// Package conformance holds the local network to a real graph-node: one list of
// requests, good and bad, and the replies that graph-node 0.44.0 gave to it.
// Its own test replays the list against the local network. The one in
// test/realnode replays it against graph-node, and writes the recording.
package conformance

import (
	"bytes"
	_ "embed" // the recording
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"graphgateway/graph"
)

// The state that a Node must be in. Its chain is idle at Head, and every
// deployment starts at block 1000.
const (
	Head       = 1020
	FaultBlock = 1010
	History    = 12
)

// The deployments that a Node must have, as placeholders for their ids.
const (
	Healthy  = "$HEALTHY"
	Pruned   = "$PRUNED"    // keeps History blocks
	Failed   = "$FAILED"    // at FaultBlock
	NonFatal = "$NON_FATAL" // has had an error at FaultBlock
	Passing  = "$PASSING"   // is retrying FaultBlock
)

// RecordingFile is where the recording is, from this package's directory.
const RecordingFile = "testdata/graph-node-0.44.0.json"

//go:embed testdata/graph-node-0.44.0.json
var recording []byte

// Node is a graph-node, real or not.
type Node struct {
	Client      *http.Client
	URL         string // the base of subgraphs/id/…, with its trailing slash
	StatusURL   string
	Deployments map[string]graph.DeploymentID // by placeholder
	Hash        func(block uint64) string     // its placeholder is $HASH_n, without the 0x
}

// Exchange is a request and its reply, with placeholders for what differs from node to node.
type Exchange struct {
	Name    string `json:"name"`
	To      string `json:"to"`
	Request string `json:"request"`
	Reply
}

// Reply is what is compared. It is zero if the connection was closed with no reply.
type Reply struct {
	Status      int    `json:"status"`
	ContentType string `json:"content-type"`
	Indexed     string `json:"graph-indexed"`
	Attestable  string `json:"graph-attestable"`
	Body        string `json:"body"`
}

var (
	timestamp   = regexp.MustCompile(`"timestamp":\d+`)
	columnFirst = regexp.MustCompile(`("column":\d+),("line":\d+)`) // graph-node's order is random
	// graph-node prunes in steps, so a pruned deployment's earliest block depends on timing.
	earliest = regexp.MustCompile(`(starting at block number |"earliestBlock":\{"number":")10\d\d`)
	sql      = regexp.MustCompile(`, query = (\\.|[^"\\])*`)
	wording  = regexp.MustCompile(`("message":"|client error\): )(\\.|[^"\\])*`)
)

// Replay sends every request to the node.
func (n Node) Replay(t *testing.T) []Exchange {
	t.Helper()
	var fill, blank []string
	pair := func(placeholder, value string) {
		fill, blank = append(fill, placeholder, value), append(blank, value, placeholder)
	}
	for placeholder, id := range n.Deployments {
		pair(placeholder, id.String())
	}
	for block := uint64(1000); block <= Head; block++ {
		pair(fmt.Sprint("$HASH_", block), strings.TrimPrefix(n.Hash(block), "0x"))
	}
	filled, blanked := strings.NewReplacer(fill...).Replace, strings.NewReplacer(blank...).Replace
	exchanges := make([]Exchange, len(requests))
	for i, r := range requests {
		reply := n.send(t, r, filled)
		for _, text := range []*string{&reply.Indexed, &reply.Body} {
			*text = timestamp.ReplaceAllLiteralString(blanked(*text), `"timestamp":$TIME`)
			*text = earliest.ReplaceAllString(*text, "${1}$$EARLIEST")
			*text = sql.ReplaceAllLiteralString(*text, ", query = $SQL")
			*text = columnFirst.ReplaceAllString(*text, "$2,$1")
		}
		exchanges[i] = Exchange{r.name, r.to, r.body, reply}
	}
	return exchanges
}

func (n Node) send(t *testing.T, r request, filled func(string) string) Reply {
	t.Helper()
	url := n.URL + "subgraphs/id/" + filled(r.to)
	if r.to == statusAPI {
		url = n.StatusURL
	}
	post, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(filled(r.body)))
	if err != nil {
		t.Fatal(err)
	}
	if !r.unlabelled {
		post.Header.Set("Content-Type", "application/json")
	}
	response, err := n.Client.Do(post)
	if errors.Is(err, io.EOF) {
		return Reply{}
	}
	if err != nil {
		t.Fatalf("%s: %v", r.name, err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatalf("%s: %v", r.name, err)
	}
	header := response.Header.Get
	return Reply{response.StatusCode, header("Content-Type"), header("Graph-Indexed"), header("Graph-Attestable"), string(body)}
}

// Encode returns the contents of RecordingFile for a replay.
func Encode(exchanges []Exchange) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(exchanges) // strings and integers
	return out.Bytes()
}

// Compare fails the test wherever a replay differs from the recording.
func Compare(t *testing.T, replayed []Exchange) {
	t.Helper()
	var recorded []Exchange
	if err := json.Unmarshal(recording, &recorded); err != nil || len(recorded) != len(replayed) {
		t.Fatalf("the recording has %d of %d replies (error %v); record it again", len(recorded), len(replayed), err)
	}
	for i, got := range replayed {
		want := recorded[i]
		if requests[i].parserWording {
			got.Body, want.Body = wording.ReplaceAllString(got.Body, "$1…"), wording.ReplaceAllString(want.Body, "$1…")
		}
		switch {
		case got.To != want.To || got.Request != want.Request:
			t.Errorf("%s: another request was recorded; record it again", got.Name)
		case got.Reply != want.Reply:
			t.Errorf("%s: %s\n got %+v\nwant %+v", got.Name, got.Request, got.Reply, want.Reply)
		}
	}
}
