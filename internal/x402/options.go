package x402

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/internal/lib/redisconn"
)

// offerSeconds is how long clients are asked to keep an authorization valid.
const offerSeconds = 300

// Options describe what a query costs and who handles the payments.
type Options struct {
	Chain    string // base or base_sepolia
	Receiver graph.Address
	Amount   uint64 // millionths of a USDC

	FacilitatorURL     *url.URL
	FacilitatorHeaders map[string]string // secrets
	// With an id, each call bears a new token, signed as package cdp describes.
	FacilitatorKeyID, FacilitatorKeySecret string
	Transport                              http.RoundTripper // to the facilitator; nil: the network

	RedisURL     string         // a secret; empty: claims stay in this process
	RedisDial    redisconn.Dial // nil: the network
	QueryTimeout time.Duration  // the longest that a query runs
	MaxOpen      int            // payments being verified, served or settled at once
	JournalDir   string         // for the settlements under way; empty: a crash leaves only the log

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Offer returns the one way to pay that the options describe.
func (o *Options) Offer() (Offer, error) {
	offer := Offer{
		Scheme: Scheme, Amount: o.Amount, PayTo: Address(o.Receiver), MaxTimeoutSeconds: offerSeconds,
		Extra: Signing{Version: "2", Method: "eip3009"},
	}
	switch o.Chain {
	case "base":
		offer.Network, offer.Extra.Name = "eip155:8453", "USD Coin"
		offer.Asset = Address(common.HexToAddress("0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913"))
	case "base_sepolia":
		offer.Network, offer.Extra.Name = "eip155:84532", "USDC"
		offer.Asset = Address(common.HexToAddress("0x036CbD53842c5426634e7929541eC2318f3dCF7e"))
	default:
		return Offer{}, fmt.Errorf("chain %q is neither base nor base_sepolia", o.Chain)
	}
	return offer, nil
}
