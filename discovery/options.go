package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/Masterminds/semver/v3"
	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
	"graphgateway/internal/lib/peer"
)

const (
	defaultInterval = 30 * time.Second
	defaultMaxLag   = 120 * time.Second
)

// Options configure a Service. It needs trusted indexers, own indexers or partners.
type Options struct {
	// TrustedIndexers serve the network subgraph. They are tried in order.
	TrustedIndexers []TrustedIndexer
	// Interval is the time between reads of the network subgraph, and between
	// probes of one indexer. The default is 30 s.
	Interval time.Duration
	// MaxLag is how old the network subgraph's block may be. The default is 120 s.
	MaxLag time.Duration

	// MinIndexerVersion and MinGraphNodeVersion may be nil, for no minimum.
	MinIndexerVersion, MinGraphNodeVersion *semver.Version
	// Blocklist holds the rules that SetBlockRule cannot remove.
	Blocklist []graph.BlockRule
	// BlockedNetworks block each indexer whose host resolves into one of them.
	BlockedNetworks []netip.Prefix
	// ChainAliases map a manifest's name for a chain to the name to use.
	ChainAliases map[string]string

	// DataDir keeps the last topology for the next start. Empty keeps nothing.
	DataDir string
	// NetworkName tells networks apart, a chain id for instance. A topology that
	// was saved under another name is not used.
	NetworkName string

	// OwnIndexers and Aliases hold until SetOwn replaces them.
	OwnIndexers []OwnIndexer
	// Aliases name lists of deployments, newest first.
	Aliases map[string][]graph.DeploymentID

	// ExpectPartners says that SetPartners will be called.
	ExpectPartners bool
	// InUse, if set, lists the deployments that are being queried. On a network of over
	// 16,000 pairs the others are probed less often, and of a partner's they come last.
	InUse iter.Seq[graph.DeploymentID]

	// IndexerClient probes partners and the network's indexers, which are strangers: it should
	// guard what it dials. TrustedClient is for trusted and own indexers. The
	// default for each is a plain client that follows no redirects.
	IndexerClient, TrustedClient *http.Client
	// Resolver looks up hosts for BlockedNetworks. The default is the system's.
	Resolver Resolver

	// OnHead reports, after each successful probe and before it is published, the
	// highest block that the indexer claims on each chain, named as by
	// Deployment.ChainOf. Calls for different indexers are concurrent.
	OnHead func(indexer graph.IndexerID, chain string, number uint64, at time.Time)

	Logger  *slog.Logger          // nil discards
	Metrics prometheus.Registerer // nil discards
}

// Resolver is the part of net.Resolver that the host blocklist uses.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// TrustedIndexer is a source of the network subgraph.
type TrustedIndexer struct {
	URL   *url.URL // the whole query endpoint
	Token string
}

// OwnIndexer is a graph-node, or an indexer-service with a free-query token,
// that serves Deployments without payment.
type OwnIndexer struct {
	Name        string
	URL         *url.URL // the base of subgraphs/id/Qm…
	Token       string
	Deployments []graph.DeploymentID
	// StatusURL, if set, is graph-node's status API. All that it lists is served too.
	StatusURL *url.URL
}

// ID is the address that stands for the indexer in headers, logs and records:
// the last 20 bytes of the Keccak-256 of "own:" and its name.
func (o OwnIndexer) ID() graph.IndexerID { return standIn("own:" + o.Name) }

// Partner is someone else's graph-node, which serves Deployments without payment.
// It is a stranger, as the network's indexers are.
type Partner struct {
	Name        string   // unique among partners
	URL         *url.URL // the base of subgraphs/id/Qm…
	Deployments []Holding
}

// ID is made as an OwnIndexer's, from "partner:" and its name.
func (p Partner) ID() graph.IndexerID { return standIn("partner:" + p.Name) }

// Holding is what a node's status API, or its advertisement, says of one deployment.
type Holding struct {
	ID            graph.DeploymentID
	Chain         string // if empty, the fields below are not known either
	EarliestBlock uint64
	Health        Health
	Syncing       bool // it has never reached the head

	head uint64
}

func standIn(name string) graph.IndexerID {
	hash := graph.Keccak256([]byte(name))
	return graph.IndexerID(hash[12:])
}

func (o Options) validate() error {
	if len(o.TrustedIndexers)+len(o.OwnIndexers) == 0 && !o.ExpectPartners {
		return errors.New("discovery needs a trusted indexer or an own indexer")
	}
	if o.Interval < 0 || o.MaxLag < 0 {
		return errors.New("the discovery interval and the maximum lag cannot be negative")
	}
	for i, trusted := range o.TrustedIndexers {
		if !httpurl.Valid(trusted.URL) {
			return fmt.Errorf("trusted indexer %d needs an http or https URL", i)
		}
	}
	return validateOwn(o.OwnIndexers)
}

func validateOwn(indexers []OwnIndexer) error {
	names := map[string]bool{}
	for _, own := range indexers {
		if !httpurl.Valid(own.URL) || own.StatusURL != nil && !httpurl.Valid(own.StatusURL) {
			return fmt.Errorf("own indexer %q needs an http or https URL", own.Name)
		}
		if names[own.Name] {
			return fmt.Errorf("two own indexers are named %q", own.Name)
		}
		names[own.Name] = true
	}
	return nil
}

func (o Options) withDefaults() Options {
	o.Interval = cmp.Or(o.Interval, defaultInterval)
	o.MaxLag = cmp.Or(o.MaxLag, defaultMaxLag)
	o.IndexerClient = orPlainClient(o.IndexerClient)
	o.TrustedClient = orPlainClient(o.TrustedClient)
	o.Logger = orDiscard(o.Logger)
	if o.Resolver == nil {
		o.Resolver = net.DefaultResolver
	}
	return o
}

func (o Options) sources() (sources []peer.Peer) {
	for _, trusted := range o.TrustedIndexers {
		sources = append(sources, peer.Peer{Client: o.TrustedClient, URL: trusted.URL, Token: trusted.Token})
	}
	return sources
}

func orPlainClient(client *http.Client) *http.Client {
	return cmp.Or(client, &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	})
}

func orDiscard(logger *slog.Logger) *slog.Logger {
	return cmp.Or(logger, slog.New(slog.DiscardHandler))
}
