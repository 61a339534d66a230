// Package evidencetest makes properly signed evidence of a disagreement, and reads
// the calls that `gateway dispute` prints.
package evidencetest

import (
	"math/big"
	"regexp"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
)

// A pinned request, its answer, and one that lacks a row.
const (
	Request = `{"query": "{ swaps(block: {number: 7}) { id amount } }"}`
	Right   = `{"data":{"swaps":[{"id":"1","amount":"5"},{"id":"2","amount":"6"}]}}`
	Wrong   = `{"data":{"swaps":[{"id":"1","amount":"5"}]}}`
)

// Record has an answer for each body, from indexers 1, 2 and so on. It blames the first.
func Record(t testing.TB, domain graph.AttestationDomain, request string, bodies ...string) *evidence.Record {
	t.Helper()
	r := &evidence.Record{Time: time.Now(), Deployment: graph.DeploymentID{0xde}, Chain: "mainnet", Block: 7, Request: []byte(request), Path: "swaps[id=2]"}
	for i, body := range bodies {
		key, err := graph.ParseSigningKey(graph.Hash{31: byte(i + 1)}.String())
		if err != nil {
			t.Fatal(err)
		}
		attestation, err := domain.Attest(key, r.Deployment, graph.Keccak256(r.Request), graph.Keccak256([]byte(body)))
		if err != nil {
			t.Fatal(err)
		}
		r.Answers = append(r.Answers, evidence.Answer{
			Indexer: graph.IndexerID{19: byte(i + 1)}, Allocation: graph.AllocationID(key.Address()),
			Body: []byte(body), Attestation: &attestation, Blamed: i == 0,
		})
	}
	return r
}

// Mirror gives an attestation whose v is 0 or 1 its other valid signature, with a high s.
func Mirror(a *graph.Attestation) {
	new(big.Int).Sub(crypto.S256().Params().N, new(big.Int).SetBytes(a.S[:])).FillBytes(a.S[:])
	a.V ^= 1
}

// Call is a printed call.
type Call struct {
	To   common.Address
	Data []byte
	IDs  []common.Hash // of the disputes that it would create
}

// Calls returns the printed calls of a method.
func Calls(output, method string) (calls []Call) {
	for _, m := range regexp.MustCompile(`call  `+method+`\(.*\n  to    (.*)\n  data  (.*)\n((?:  id .*\n)*)`).FindAllStringSubmatch(output, -1) {
		call := Call{To: common.HexToAddress(m[1]), Data: common.FromHex(m[2])}
		for _, id := range regexp.MustCompile(`0x\w{64}`).FindAllString(m[3], -1) {
			call.IDs = append(call.IDs, common.HexToHash(id))
		}
		calls = append(calls, call)
	}
	return calls
}
