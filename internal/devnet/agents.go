package devnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"github.com/klauspost/compress/zstd"

	"graphgateway/internal/pb/tappb"
	"graphgateway/tap"
)

const (
	aggregateMethod = "/tap_aggregator.v2.TapAggregator/AggregateReceipts"
	agentInterval   = 2 * time.Second
	// agentBuffer lets receipts that are on their way arrive before a RAV closes
	// their time. A real tap-agent waits a minute.
	agentBuffer  = 3 * time.Second
	agentTimeout = time.Minute
)

// Agents are the indexers' tap-agents. Like real ones they ask an aggregator
// for RAVs over gRPC with zstd, and keep a RAV only if it is the one they expect.
// They take the receipts with TakeAccepted, so a network has use for one Agents.
type Agents struct {
	network *Network
	http    *http.Client
	client  *connect.Client[tappb.RavRequest, tappb.RavResponse]

	mu          sync.Mutex
	collections map[tap.CollectionID]*collection
}

type collection struct {
	waiting []tap.SignedReceipt // at most receiptLogSize
	rav     *tap.SignedRAV
}

// NewAgents returns agents that ask the aggregator at a URL such as http://127.0.0.1:8080.
func (n *Network) NewAgents(aggregatorURL string) *Agents {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	a := &Agents{network: n, http: &http.Client{Transport: transport, Timeout: agentTimeout}, collections: map[tap.CollectionID]*collection{}}
	a.client = connect.NewClient[tappb.RavRequest, tappb.RavResponse](a.http, aggregatorURL+aggregateMethod,
		connect.WithGRPC(), connect.WithSendCompression("zstd"),
		connect.WithAcceptCompression("zstd", func() connect.Decompressor { return noDecompression{} }, newZstdCompressor))
	return a
}

func newZstdCompressor() connect.Compressor {
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(2<<20)) // the options are valid
	return encoder
}

// noDecompression refuses a compressed reply, as tap-agent does.
type noDecompression struct{ io.ReadCloser }

func (noDecompression) Reset(io.Reader) error { return errors.New("the reply is compressed") }

// Run asks for RAVs every two seconds until ctx ends.
func (a *Agents) Run(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(agentInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			if err := a.Request(ctx, now.Add(-agentBuffer)); err != nil && ctx.Err() == nil {
				log.Warn("an indexer got no RAV", "error", err)
			}
		}
	}
}

// Request has the receipts made up to a time aggregated. Those of a failed call
// wait for the next.
func (a *Agents) Request(ctx context.Context, upTo time.Time) (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer a.http.CloseIdleConnections()
	for _, indexer := range a.network.indexers {
		receipts, _ := indexer.TakeAccepted() // under load it loses some, to its own cost
		for _, receipt := range receipts {
			a.keep(receipt)
		}
	}
	for _, c := range a.collections {
		err = errors.Join(err, a.aggregate(ctx, c, uint64(upTo.UnixNano())))
	}
	return err
}

func (a *Agents) keep(receipt tap.SignedReceipt) {
	c := a.collections[receipt.Collection]
	if c == nil {
		c = &collection{}
		a.collections[receipt.Collection] = c
	}
	if tooLate := c.rav != nil && receipt.TimestampNs <= c.rav.TimestampNs; !tooLate && len(c.waiting) < receiptLogSize {
		c.waiting = append(c.waiting, receipt)
	}
}

func (a *Agents) aggregate(ctx context.Context, c *collection, upTo uint64) error {
	slices.SortFunc(c.waiting, func(a, b tap.SignedReceipt) int {
		return cmp.Or(cmp.Compare(a.TimestampNs, b.TimestampNs), cmp.Compare(a.Nonce, b.Nonce))
	})
	c.waiting = slices.Compact(c.waiting) // a receipt that was sent twice is paid once
	due := 0
	for due < len(c.waiting) && c.waiting[due].TimestampNs <= upTo {
		due++
	}
	if due == 0 {
		return nil
	}
	rav, err := a.ask(ctx, c.waiting[:due], c.rav)
	if err != nil {
		return fmt.Errorf("indexer %s: %w", c.waiting[0].ServiceProvider, err)
	}
	c.rav, c.waiting = rav, slices.Delete(c.waiting, 0, due)
	return nil
}

// ask takes receipts in order of time.
func (a *Agents) ask(ctx context.Context, receipts []tap.SignedReceipt, previous *tap.SignedRAV) (*tap.SignedRAV, error) {
	last := receipts[len(receipts)-1]
	want := tap.RAV{
		Collection: last.Collection, Payer: last.Payer, DataService: last.DataService,
		ServiceProvider: last.ServiceProvider, TimestampNs: last.TimestampNs,
	}
	var request tappb.RavRequest
	if previous != nil { // what was read from the wire can be written to it
		request.PreviousRav, _ = previous.MarshalBinary()
		want.Value = previous.Value
	}
	for i := range receipts {
		wire, _ := receipts[i].MarshalBinary()
		request.Receipts, want.Value = append(request.Receipts, wire), want.Value.Add(receipts[i].Value)
	}
	response, err := a.client.CallUnary(ctx, connect.NewRequest(&request))
	if err != nil {
		return nil, err
	}
	var got tap.SignedRAV
	if err := got.UnmarshalBinary(response.Msg.GetRav()); err != nil {
		return nil, err
	}
	digest := got.Digest(a.network.receipts)
	if digest != want.Digest(a.network.receipts) {
		return nil, errors.New("the RAV is not the sum of the receipts")
	}
	if signer, err := got.Signature.Recover(digest); err != nil || signer != a.network.contracts.Signer {
		return nil, errors.New("the RAV is not signed by an authorized signer")
	}
	return &got, nil
}

// RAVs returns each collection's latest RAV, in no order.
func (a *Agents) RAVs() (ravs []tap.SignedRAV) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, c := range a.collections {
		if c.rav != nil {
			ravs = append(ravs, *c.rav)
		}
	}
	return ravs
}
