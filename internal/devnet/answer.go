package devnet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/memo"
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

// QueryOfNewVersion is like Query, with a field that the subgraph's first version lacks.
const QueryOfNewVersion = `{ _meta { deployment block { number } } tokens(first: 3) { symbol slug } }`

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

// LacksRow reports whether an answer to Query, or to any query for the symbols
// of the first three tokens or more, is that of an indexer with FaultDropsRow.
func LacksRow(body []byte) bool {
	has := func(index int) bool { return bytes.Contains(body, []byte(`"`+tokens[index].symbol+`"`)) }
	return has(droppedToken+1) && !has(droppedToken)
}

// answerKey is all that an answer depends on, so indexers share them.
type answerKey struct {
	deployment *deployment
	request    graph.Hash

	head, replica, announced position // what it runs at, reads entities from, and tells in graph-indexed
	ingested                 int      // the eras in its block cache
	earliest, firstError     uint64

	minor                     uint64
	maxFirst                  int
	quirks                    Quirks
	logger                    string // the indexer's name, if it keeps logs
	cache                     *memo.Cache[string, []byte]
	noTimestamps, columnFirst bool
	tampered, dropsRow        bool
}

// answer is graph-node's, with everything derived from it. Signatures are
// deterministic, so a repeated query costs its indexer only the receipt's check.
type answer struct {
	store.Result
	key          answerKey
	hash         graph.Hash
	envelopeHead []byte
	indexed      string
	refused      bool // with a 400, and none of graph-node's headers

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
	known := key.deployment.chain.load()
	blocks := blockCache{known.upTo(key.head.eras), known.upTo(key.ingested), key.quirks.SparseBlockCache}
	at := func(block uint64) market {
		return market{
			chain: known.upTo(key.replica.eras), block: min(block, key.replica.block), head: key.replica.block,
			quirks: &key.quirks, logger: key.logger, dropsRow: key.dropsRow,
		}
	}
	result := n.schemaOf(key.deployment, key.minor).Query(store.Source{
		Deployment: key.deployment.text, Chain: blocks, Uncached: blocks.lacks, Earliest: key.earliest, Latest: key.head.block,
		FirstError: key.firstError, MaxFirst: key.maxFirst, NoTimestamps: key.noTimestamps,
		ColumnFirst: key.columnFirst, OldOrError: key.minor < sinceOrError, Cache: key.cache,
		Table: func(entity string, block uint64) store.Rows { return at(block).table(entity) },
		List:  func(field string, args gql.Args, block uint64) store.Rows { return at(block).list(field, args) },
	}, request)
	if result.Crashed { // what indexer-service makes of that
		result.Body = fmt.Appendf(nil, `{"message":"Failed to process query: error sending request for url (http://127.0.0.1:8000/subgraphs/id/%s)"}`, key.deployment.text)
	}
	result.Body = extend(result.Body, key.tampered, n.options.AnswerBytes)
	a := newAnswer(key, result)
	a.indexed = indexedHeader(known.upTo(key.announced.eras).Block(key.announced.block), key.noTimestamps || blocks.lacks(key.announced.block))
	n.answers.Put(key, a, cap(a.Body)+cap(a.envelopeHead)+answerOverhead)
	return a
}

func newAnswer(key answerKey, result store.Result) *answer {
	return &answer{
		Result: result, key: key, hash: graph.Keccak256(result.Body),
		envelopeHead: envelopeHead(result.Body), tails: map[signer]string{},
	}
}

// failure is an answer that needs no deployment.
func failure(err error, q *query) *answer {
	failed := gql.Answer{ColumnFirst: q.columnFirst}
	return newAnswer(answerKey{request: q.hash}, store.Result{Body: failed.Fail(err).Body(), Attestable: gql.Attestable(err)})
}

// extend adds "extensions" to mark a tampered answer, and to pad data to a size
// with rows that are as full of quotes as real data is.
func extend(body []byte, tampered bool, size int) []byte {
	const (
		row     = `{"id":"0x5a1d3c9be0f2476188aa04c7d6e3b19f20c84e57","amount":"1843.0271"},`
		opening = `"padding":[`
		closing = `"]}}`
	)
	extensions := `,"extensions":{`
	if tampered {
		extensions = "," + tamperedMark + ","
	}
	if string(body) == "{}" {
		extensions = extensions[1:]
	}
	room := size - (len(body) - 1) - len(extensions) - len(opening) - len(`"`) - len(closing)
	if !bytes.HasPrefix(body, []byte(`{"data"`)) || room < 0 {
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
	attestation, err := domain.Attest(key, by.deployment.id, a.key.request, a.hash)
	if err != nil {
		return unattested
	}
	a.tails[by] = `,"attestation":` + attestation.String() + "}"
	return a.tails[by]
}

func envelopeHead(body []byte) []byte {
	return gql.AppendString(append(make([]byte, 0, len(body)+len(body)/5+32), `{"graphQLResponse":`...), body)
}

func indexedHeader(b graph.Block, noTimestamp bool) string {
	timestamp := "null"
	if !noTimestamp {
		timestamp = strconv.FormatInt(b.Time.Unix(), 10)
	}
	return fmt.Sprintf(`{"hash":"%s","number":%d,"timestamp":%s}`, b.Hash, b.Number, timestamp)
}

func setIndexed(w http.ResponseWriter, result store.Result, header string) {
	if !result.Executed {
		header = "null"
	}
	w.Header().Set("Graph-Indexed", header)
}
