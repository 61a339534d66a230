// Package announce lets an indexer tell a gateway that it has changed, so that it
// is probed now and not at the next poll.
//
// An announcement carries no facts: all that it can do is start a probe. It is
// signed by the indexer's key or an active allocation's, for one gateway operator
// on one chain, and a gateway process takes it once. A forgery leaves no trace
// that counts against the indexer that it names.
package announce

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

const (
	// Path is the route on the public port.
	Path = "/ingest/announce"

	maxBodyBytes = 1 << 10
)

// Audience names the gateways that an announcement is for, as their receipts do.
type Audience struct {
	ChainID uint64        `json:"chain_id"`
	Payer   graph.Address `json:"payer"`
}

// Announcement is the body of a request.
type Announcement struct {
	Audience
	Indexer     graph.IndexerID `json:"indexer"`
	TimestampMs int64           `json:"timestamp_ms"`
	Signature   hexutil.Bytes   `json:"signature"`
}

// digest is that of a personal message (EIP-191), which any wallet can sign and
// which can never pass for an attestation or a transaction.
func (a *Announcement) digest() graph.Hash {
	return graph.Hash(accounts.TextHash(fmt.Appendf(nil,
		"graph gateway announcement: chain %d, payer %s, indexer %s, timestamp_ms %d", a.ChainID, a.Payer, a.Indexer, a.TimestampMs)))
}

// Sign returns an indexer's announcement at a time.
func Sign(key *graph.SigningKey, to Audience, indexer graph.IndexerID, at time.Time) (*Announcement, error) {
	a := &Announcement{Audience: to, Indexer: indexer, TimestampMs: at.UnixMilli()}
	signature, err := key.Sign(a.digest())
	a.Signature = signature[:]
	return a, err
}

func parse(body []byte) (*Announcement, error) {
	var a Announcement
	switch err := json.Unmarshal(body, &a); {
	case err != nil:
		return nil, err
	case a.ChainID == 0, a.Payer == graph.Address{}, a.Indexer == graph.IndexerID{}, a.TimestampMs == 0:
		return nil, errors.New("it needs chain_id, payer, indexer, timestamp_ms and signature")
	case len(a.Signature) != len(graph.Signature{}):
		return nil, fmt.Errorf("signature must be 65 bytes, not %d", len(a.Signature))
	}
	return &a, nil
}

// reply is the body of a response.
type reply struct {
	Accepted bool   `json:"accepted,omitempty"`
	Error    string `json:"error,omitempty"`
}

// Send delivers the announcement to the gateway whose public port is at base.
func (a *Announcement) Send(ctx context.Context, client *http.Client, base *url.URL) error {
	body, err := json.Marshal(a)
	if err != nil {
		return err
	}
	return Put(ctx, client, base.JoinPath(Path), body)
}

// Put delivers an indexer's or a publisher's announcement to its route.
func Put(ctx context.Context, client *http.Client, route *url.URL, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, route.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	var answer reply
	_ = json.NewDecoder(io.LimitReader(response.Body, maxBodyBytes)).Decode(&answer) // what is not ours says nothing
	switch {
	case answer.Accepted:
		return nil
	case answer.Error != "":
		return fmt.Errorf("refused with status %d: %s", response.StatusCode, text.Clip(answer.Error, maxBodyBytes))
	default:
		return fmt.Errorf("status %d: this is not the public port of a gateway that takes announcements", response.StatusCode)
	}
}
