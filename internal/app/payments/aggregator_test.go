package payments

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"

	"graphgateway/graph"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/pb/tappb"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/tap"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestOneListOfSignersServesTheAggregatorAndTheEscrowManager(t *testing.T) {
	keyOf := func(digits string) string { return strings.Repeat(digits, 32) }
	listed, retired, stranger := must(graph.ParseSigningKey(keyOf("01"))), must(graph.ParseSigningKey(keyOf("02"))), must(graph.ParseSigningKey(keyOf("03")))
	settings := gatewaytest.Network(t, devnet.Options{}).Config()
	settings["data_dir"] = t.TempDir()
	settings["aggregator"] = map[string]any{"host": "127.0.0.1", "port": 0, "port_metrics": 0, "extra_signers": []graph.Address{retired.Address()}}
	settings["escrow"] = map[string]any{
		"rpc_url": "http://127.0.0.1:1", "grt_contract": graph.Address{1}, "payments_escrow_contract": graph.Address{2}, "signers": []string{keyOf("01")},
	}
	cfg, _, err := config.Parse(must(json.Marshal(settings)), ".")
	logs := logging.New(io.Discard, "error", false)
	defer logs.Close()
	aggregator := must(NewAggregator(must(cfg, err), logs))
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- aggregator.Run(ctx) }()
	defer func() { stop(); must(0, <-stopped) }()

	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	client := connect.NewClient[tappb.RavRequest, tappb.RavResponse](&http.Client{Transport: transport},
		aggregator.URL()+"/tap_aggregator.v2.TapAggregator/AggregateReceipts", connect.WithGRPC())
	receipts := cfg.Network.Receipts
	aggregate := func(keys ...*graph.SigningKey) (graph.Wei, error) {
		var request tappb.RavRequest
		for i, key := range keys {
			receipt := tap.Receipt{
				Collection: tap.CollectionOf(graph.AllocationID{1}), Payer: receipts.Payer, DataService: cfg.Network.SubgraphService,
				TimestampNs: uint64(time.Now().UnixNano()), Nonce: uint64(i), Value: graph.NewWei(7),
			}
			signed, _, err := receipt.Sign(tap.NewDomain(receipts.ChainID, receipts.Verifier), key)
			request.Receipts = append(request.Receipts, must(new(must(signed, err)).MarshalBinary()))
		}
		response, err := client.CallUnary(ctx, connect.NewRequest(&request))
		if err != nil {
			return graph.Wei{}, err
		}
		var rav tap.SignedRAV
		err = rav.UnmarshalBinary(response.Msg.GetRav())
		return rav.Value, err
	}
	if value, err := aggregate(receipts.Signer, listed, retired); value != graph.NewWei(21) || err != nil {
		t.Errorf("got a RAV of %s, %v", value, err)
	}
	if _, err := aggregate(listed, stranger); connect.CodeOf(err) != connect.CodeFailedPrecondition {
		t.Errorf("with a stranger's receipt: %v", err)
	}
	if owed := must(EscrowOptions(cfg, logs, true)).OtherSigners; len(owed) != 3 || owed[1] != listed.Address() || owed[2] != retired.Address() {
		t.Errorf("the escrow manager counts the receipts of %v", owed)
	}
}
