package config

import (
	"errors"
	"math"
	"net/url"
	"slices"
	"time"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

// DevSignerKey signs receipts on the local network. It is public, so it is
// refused on Arbitrum One and Arbitrum Sepolia.
const DevSignerKey = "0xa35d53663e0114b72fce540467444ce9517744a5f9069e3e68dae2003a31a945"

const (
	arbitrumOne     = 42161
	arbitrumSepolia = 421614
)

// Network holds what it takes to find and pay the network's indexers.
type Network struct {
	Attestations    Attestations
	Receipts        Receipts
	SubgraphService graph.Address

	TrustedIndexers                        []TrustedIndexer
	MaxLag                                 time.Duration
	MinIndexerVersion, MinGraphNodeVersion *semver.Version

	QueryFeesTargetUSD float64
	FixedGRTPerUSD     float64  // 0 if ExchangeRateRPC is set
	ExchangeRateRPC    *url.URL // may hold a credential, in its path too
}

// Attestations names the contract that attestations are signed for.
type Attestations struct {
	ChainID        uint64
	DisputeManager graph.Address
}

// Receipts says who pays, who signs, and for which collector contract.
type Receipts struct {
	ChainID         uint64
	Payer, Verifier graph.Address
	Signer          *graph.SigningKey
}

// TrustedIndexer serves the network subgraph for free.
type TrustedIndexer struct {
	URL  *url.URL
	Auth Secret
}

// isPublic reports whether strangers can register indexers and spend escrow.
func (n *Network) isPublic() bool {
	public := []uint64{arbitrumOne, arbitrumSepolia}
	return n != nil && (slices.Contains(public, n.Receipts.ChainID) || slices.Contains(public, n.Attestations.ChainID))
}

// readNetwork returns nil if none of the keys that a network needs is present.
func readNetwork(o *object) *Network {
	required := []string{
		"attestations", "receipts", "subgraph_service", "trusted_indexers", "query_fees_target", "exchange_rate_provider",
	}
	used := slices.ContainsFunc(required, func(key string) bool { return o.lookup(key).present() })

	var n Network
	o.needIf(used, "attestations").fields(func(o *object) {
		n.Attestations.ChainID = o.need("chain_id").chainID()
		n.Attestations.DisputeManager = o.need("dispute_manager").address()
	})
	o.needIf(used, "receipts").fields(func(o *object) {
		n.Receipts.ChainID = o.need("chain_id").chainID()
		n.Receipts.Payer = o.need("payer").address()
		n.Receipts.Signer = parsedSecret(o.need("signer"), n.parseKey)
		n.Receipts.Verifier = o.need("verifier").address()
	})
	n.SubgraphService = o.needIf(used, "subgraph_service").address()
	n.TrustedIndexers = nonEmptyList(o.needIf(used, "trusted_indexers"), readTrustedIndexer)
	n.QueryFeesTargetUSD = o.needIf(used, "query_fees_target").positive()
	n.readExchangeRate(o.needIf(used, "exchange_rate_provider"))

	// A huge lag is how the check is switched off, so it saturates.
	lag := o.get("network_subgraph_max_lag_seconds").whole(120, 0, math.MaxUint64)
	n.MaxLag = time.Duration(min(lag, math.MaxInt32)) * time.Second
	n.MinIndexerVersion = o.guard("min_indexer_version", "any version gets queries").version()
	n.MinGraphNodeVersion = o.guard("min_graph_node_version", "any version gets queries").version()
	if !used {
		return nil
	}
	return &n
}

func (v value) chainID() uint64 { return v.whole(0, 0, math.MaxUint64) }

// parseKey reads a private key for use on this network.
func (n *Network) parseKey(text string) (*graph.SigningKey, error) {
	key, err := graph.ParseSigningKey(text)
	if err != nil {
		return nil, err
	}
	if dev, _ := graph.ParseSigningKey(DevSignerKey); n.isPublic() && key.Address() == dev.Address() {
		return nil, errors.New("this is the local network's well-known key, with which anyone could spend your escrow; " +
			"chains 42161 and 421614 need a key of your own")
	}
	return key, nil
}

func readTrustedIndexer(v value) (indexer TrustedIndexer) {
	v.fields(func(o *object) {
		indexer = TrustedIndexer{URL: o.need("url").url(), Auth: o.get("auth").token()}
	})
	return indexer
}

func (n *Network) readExchangeRate(v value) {
	const want = "a number (GRT per USD) or the http:// or https:// URL of an Arbitrum One RPC node"
	text, ok := v.scalar(want)
	if !ok {
		return
	}
	if _, isNumber := parseNumber(text); isNumber {
		n.FixedGRTPerUSD = v.positive()
		return
	}
	n.ExchangeRateRPC = parsedSecret(v, func(text string) (*url.URL, error) {
		rpc, err := httpurl.Parse(text)
		if err != nil {
			return nil, errors.New("want " + want)
		}
		return rpc, nil
	})
}

func (v value) version() *semver.Version {
	if !v.present() {
		return semver.New(0, 0, 0, "", "")
	}
	return parsed(v, func(text string) (*semver.Version, error) {
		version, err := semver.NewVersion(text)
		if err != nil {
			return nil, errors.New(`want a version such as "1.2.3"`)
		}
		return version, nil
	})
}
