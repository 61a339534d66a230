// Package publish keeps a chain of signed advertisements beside a partner's graph-node,
// and follows such chains from a gateway. docs/publishing.md has the format.
//
// Invariants:
//   - A follower takes only what its publisher's key has signed, or what that names by hash.
//   - It never takes a head that is older than one it has taken, even across a restart.
//   - A walk is bounded in files, bytes and time, and is applied whole or not at all.
//   - The head is written last, so a chain is whole at every moment.
package publish

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

const (
	formatVersion = 1
	headName      = "head"

	maxSignedBytes = 8 << 10
	maxChunkBytes  = 1 << 20
	chunkEntries   = 1000
	maxDeployments = 50_000
	maxURLBytes    = 1000
	maxNameBytes   = 100 // of a context or a chain
)

// head names the newest advertisement.
type head struct {
	Advertisement graph.Hash `json:"advertisement"`
	TimeMs        int64      `json:"time_ms"`
}

// advertisement puts its entries into a context, or with Remove takes them out of it.
// Remove without entries empties the context.
type advertisement struct {
	Previous graph.Hash `json:"previous,omitzero"`
	URL      string     `json:"url"`
	Context  string     `json:"context,omitzero"`
	Entries  graph.Hash `json:"entries,omitzero"` // the first chunk
	Remove   bool       `json:"remove,omitzero"`
}

type chunk struct {
	Entries []entry    `json:"entries"`
	Next    graph.Hash `json:"next,omitzero"`
}

type entry struct {
	Deployment graph.DeploymentID `json:"deployment"`
	metadata
}

type metadata struct {
	Chain         string `json:"chain,omitzero"`
	EarliestBlock uint64 `json:"earliest_block,omitzero"`
	Health        string `json:"health,omitzero"`
}

// health takes a word that it does not know for healthy: it is only an estimate.
func (m metadata) health() discovery.Health {
	for _, health := range []discovery.Health{discovery.Failed, discovery.Paused} {
		if m.Health == health.String() {
			return health
		}
	}
	return discovery.Healthy
}

// signable has a kind that is signed with it, so that one cannot pass for the other.
type signable interface{ kind() string }

func (head) kind() string          { return "head" }
func (advertisement) kind() string { return "advertisement" }

// envelope is signed over the very bytes of its content, so that no field is left out.
type envelope struct {
	Version   int             `json:"version"`
	Content   json.RawMessage `json:"content"`
	Signature hexutil.Bytes   `json:"signature"`
}

// digest is that of a personal message (EIP-191), as an announcement's is.
func (e *envelope) digest(kind string) graph.Hash {
	return graph.Hash(accounts.TextHash(fmt.Appendf(nil, "graph gateway %s %d: %s", kind, e.Version, graph.Keccak256(e.Content))))
}

func seal[T signable](key *graph.SigningKey, content T) ([]byte, error) {
	e := envelope{Version: formatVersion}
	e.Content, _ = json.Marshal(content) // hashes, strings and numbers
	signature, err := key.Sign(e.digest(content.kind()))
	if err != nil {
		return nil, err
	}
	e.Signature = signature[:]
	return json.Marshal(e)
}

// unseal returns a file's content, and who signed it.
func unseal[T signable](file []byte) (content T, signer graph.Address, err error) {
	var e envelope
	switch err := json.Unmarshal(file, &e); {
	case err != nil:
		return content, signer, fmt.Errorf("not a signed %s: %w", content.kind(), err)
	case len(e.Content) == 0 || len(e.Signature) != len(graph.Signature{}):
		return content, signer, errors.New("it needs version, content and a signature of 65 bytes")
	case e.Version != formatVersion:
		return content, signer, fmt.Errorf("its format is version %d, and this program reads %d", e.Version, formatVersion)
	}
	if signer, err = graph.Signature(e.Signature).Recover(e.digest(content.kind())); err != nil {
		return content, signer, fmt.Errorf("bad signature: %w", err)
	}
	return content, signer, json.Unmarshal(e.Content, &content)
}

var errSigner = errors.New("it is not signed by the expected address")

func unsealFrom[T signable](file []byte, from graph.Address) (T, error) {
	content, signer, err := unseal[T](file)
	if err == nil && signer != from {
		err = errSigner
	}
	return content, err
}

// parseURL reads a provider's query URL.
func parseURL(text string) (*url.URL, error) {
	u, err := httpurl.Parse(text)
	if err != nil || len(text) > maxURLBytes {
		return nil, fmt.Errorf("the query URL must start with http:// or https://, and have at most %d bytes", maxURLBytes)
	}
	return u, nil
}
