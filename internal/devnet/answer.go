package devnet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/store"
)

const (
	answerCacheBytes = 32 << 20
	answerOverhead   = 2048 // its attestations, and the cache's entry

	unattested   = `,"attestation":null}`
	tamperedMark = `"extensions":{"tampered":true`
)

// Query is a small query whose answer Inspect can read.
const Query = `{ _meta { deployment block { number } } tokens(first: 3) { symbol txCount } }`

// Provenance says where an answer came from.
type Provenance struct {
	Deployment graph.DeploymentID
	Block      uint64
	Tampered   bool // by a fault: it must never reach a client
}

// Inspect reads the answer to a query that has Query's _meta.
func Inspect(body []byte) (Provenance, error) {
	var answer struct {
		Data struct {
			Meta *struct {
				Deployment graph.DeploymentID
				Block      struct{ Number uint64 }
			} `json:"_meta"`
		}
		Extensions struct{ Tampered bool }
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return Provenance{}, fmt.Errorf("read answer: %w", err)
	}
	meta := answer.Data.Meta
	if meta == nil {
		return Provenance{}, fmt.Errorf("answer has no _meta: %.500s", body)
	}
	return Provenance{meta.Deployment, meta.Block.Number, answer.Extensions.Tampered}, nil
}

// answerKey is all that an answer depends on, so indexers share them.
type answerKey struct {
	deployment       *deployment
	earliest, latest uint64
	request          graph.Hash
	tampered         bool
}

// answer is graph-node's, with everything derived from it. Signatures are
// deterministic, so a repeated query costs its indexer only the receipt's check.
type answer struct {
	store.Result
	request, hash graph.Hash
	envelopeHead  []byte
	indexed       string

	mu    sync.Mutex
	tails map[signer]string
}

type signer struct {
	address    graph.Address
	deployment *deployment
}

func (n *Network) answer(key answerKey, request gql.Request) *answer {
	if a, ok := n.answers.Get(key); ok {
		return a
	}
	result := n.swaps.Query(store.Source{
		Deployment: key.deployment.text, Chain: n.chain, Earliest: key.earliest, Latest: key.latest,
		Table: func(entity string, block uint64) store.Rows { return market{n.chain, block}.table(entity) },
	}, request)
	result.Body = extend(result, key.tampered, n.options.AnswerBytes)
	a := &answer{
		Result: result, request: key.request, hash: graph.Keccak256(result.Body),
		envelopeHead: envelopeHead(result.Body), indexed: indexedHeader(n.chain.Block(key.latest)),
		tails: map[signer]string{},
	}
	n.answers.Put(key, a, cap(a.Body)+cap(a.envelopeHead)+answerOverhead)
	return a
}

func unattestable(err error) *answer {
	body := gql.ErrorBody(err)
	return &answer{Result: store.Result{Body: body, Parsed: true}, envelopeHead: envelopeHead(body)}
}

// extend adds "extensions" to mark a tampered answer, and to pad data to a size
// with rows that are as full of quotes as real data is.
func extend(result store.Result, tampered bool, size int) []byte {
	const (
		row     = `{"id":"0x5a1d3c9be0f2476188aa04c7d6e3b19f20c84e57","amount":"1843.0271"},`
		opening = `"padding":[`
		closing = `"]}}`
	)
	body := result.Body
	extensions := `,"extensions":{`
	if tampered {
		extensions = "," + tamperedMark + ","
	}
	room := size - (len(body) - 1) - len(extensions) - len(opening) - len(`"`) - len(closing)
	if !result.Executed || room < 0 {
		if !tampered {
			return body
		}
		room = 0
	}
	return slices.Concat(body[:len(body)-1], []byte(extensions+opening),
		bytes.Repeat([]byte(row), room/len(row)), []byte(`"`+strings.Repeat("0", room%len(row))+closing))
}

func (a *answer) envelopeTail(domain graph.AttestationDomain, by signer, key *graph.SigningKey) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	if tail, ok := a.tails[by]; ok {
		return tail
	}
	attestation, err := domain.Attest(key, by.deployment.id, a.request, a.hash)
	if err != nil {
		return unattested
	}
	a.tails[by] = `,"attestation":` + attestation.String() + "}"
	return a.tails[by]
}

func envelopeHead(body []byte) []byte {
	return gql.AppendString(append(make([]byte, 0, len(body)+len(body)/5+32), `{"graphQLResponse":`...), body)
}

func writeEnvelope(w http.ResponseWriter, head []byte, tail string) {
	w.Header()["Content-Type"] = nil // real indexers send none
	w.Header().Set("Content-Length", strconv.Itoa(len(head)+len(tail)))
	_, _ = w.Write(head) // the client may have left
	_, _ = io.WriteString(w, tail)
}

func indexedHeader(b graph.Block) string {
	return fmt.Sprintf(`{"hash":"%s","number":%d,"timestamp":%d}`, b.Hash, b.Number, b.Time.Unix())
}

func setIndexed(w http.ResponseWriter, result store.Result, header string) {
	switch {
	case result.Executed:
		w.Header().Set("Graph-Indexed", header)
	case result.Parsed:
		w.Header().Set("Graph-Indexed", "null")
	}
}
