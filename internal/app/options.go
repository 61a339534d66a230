package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strconv"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/config"
	"graphgateway/internal/indexer"
	"graphgateway/internal/publish"
	"graphgateway/kafka"
	"graphgateway/tap"
)

// KafkaSettings reads the config's kafka section, and logs its warnings.
func KafkaSettings(cfg *config.Config, log *slog.Logger) (kafka.Settings, error) {
	settings, warnings, err := kafka.ParseSettings(cfg.Kafka)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	return settings, err
}

func issuer(network *config.Network) *tap.Issuer {
	return &tap.Issuer{
		Domain:      tap.NewDomain(network.Receipts.ChainID, network.Receipts.Verifier),
		Key:         network.Receipts.Signer,
		Payer:       network.Receipts.Payer,
		DataService: network.SubgraphService,
	}
}

func clientOptions(cfg *config.Config, env Environment) indexer.Options {
	options := indexer.Options{AllowPrivate: cfg.AllowPrivateIndexers, MaxResponseBytes: cfg.Limits.MaxResponseBytes, Dial: env.Dial}
	if network := cfg.Network; network != nil {
		options.Attestations = graph.NewAttestationDomain(network.Attestations.ChainID, network.Attestations.DisputeManager)
	}
	return options
}

func rateOptions(cfg *config.Config) discovery.ExchangeRateOptions {
	return discovery.ExchangeRateOptions{Fixed: cfg.Network.FixedGRTPerUSD, RPC: cfg.Network.ExchangeRateRPC, DataDir: cfg.DataDir}
}

func (g *Gateway) discoveryOptions(chains *chain.Set) discovery.Options {
	cfg := g.cfg
	options := discovery.Options{
		Interval:        cfg.DiscoveryInterval,
		Blocklist:       cfg.Blocklist,
		BlockedNetworks: cfg.BlockedNetworks,
		ChainAliases:    cfg.ChainAliases,
		DataDir:         cfg.DataDir,
		OwnIndexers:     ownIndexers(cfg),
		Aliases:         cfg.Aliases,
		ExpectPartners:  len(cfg.Publishers) > 0,
		InUse:           g.book.InUse(),
		IndexerClient:   g.client.Guarded(),
		TrustedClient:   g.client.Trusted(),
		OnHead:          chains.Probed,
		Logger:          g.env.Logs.For("discovery"),
		Metrics:         g.registry,
	}
	if network := cfg.Network; network != nil {
		options.NetworkName = strconv.FormatUint(network.Receipts.ChainID, 10) + "/" + network.SubgraphService.String()
		options.MaxLag = network.MaxLag
		options.MinIndexerVersion, options.MinGraphNodeVersion = network.MinIndexerVersion, network.MinGraphNodeVersion
		for _, trusted := range network.TrustedIndexers {
			options.TrustedIndexers = append(options.TrustedIndexers, trustedIndexer(trusted))
		}
	}
	return options
}

func ownIndexers(cfg *config.Config) (indexers []discovery.OwnIndexer) {
	for _, own := range cfg.OwnIndexers {
		indexers = append(indexers, discovery.OwnIndexer{
			Name: own.Name, URL: ownBase(own), StatusURL: own.StatusURL, Token: own.Auth.Reveal(), Deployments: own.Deployments,
		})
	}
	return indexers
}

func (g *Gateway) followerOptions() publish.Options {
	options := publish.Options{
		Client: g.client.Trusted(), DataDir: g.cfg.DataDir, SetPartners: g.discovery.SetPartners,
		Logger: g.env.Logs.For("discovery"), Metrics: g.registry,
	}
	for _, publisher := range g.cfg.Publishers {
		options.Sources = append(options.Sources, publish.Source(publisher))
	}
	return options
}

func ownIDs(cfg *config.Config) (ids []graph.IndexerID) {
	for _, own := range cfg.OwnIndexers {
		ids = append(ids, discovery.OwnIndexer{Name: own.Name}.ID())
	}
	return ids
}

// ownBase ends the path with a slash, since resolving against it would otherwise
// drop its last part.
func ownBase(own config.OwnIndexer) *url.URL { return own.URL.JoinPath("/") }

func trustedIndexer(trusted config.TrustedIndexer) discovery.TrustedIndexer {
	return discovery.TrustedIndexer{URL: trusted.URL, Token: trusted.Auth.Reveal()}
}

func (g *Gateway) keyOptions(cfg *config.Config) (auth.Options, error) {
	source := cfg.APIKeys
	options := auth.Options{
		URL:              source.URL,
		URLToken:         source.Auth.Reveal(),
		BootstrapURL:     source.BootstrapURL,
		BootstrapToken:   source.BootstrapAuth.Reveal(),
		PaymentRequired:  cfg.PaymentRequired,
		Defaults:         keyLimits(cfg.KeyDefaults),
		DefaultQuorum:    cfg.KeyDefaults.Quorum,
		DefaultMonotonic: cfg.KeyDefaults.Monotonic != nil && *cfg.KeyDefaults.Monotonic,
		DataDir:          cfg.DataDir,
		RedisURL:         cfg.RedisURL.Reveal(),
		Logger:           g.env.Logs.For("auth"),
		Metrics:          g.registry,
	}
	for _, special := range source.Special {
		options.Special = append(options.Special, special.Reveal())
	}
	for i, key := range source.Fixed {
		status, err := auth.ParseStatus(key.QueryStatus)
		if err != nil {
			return options, fmt.Errorf("api_keys[%d].query_status: %w", i, err)
		}
		options.Fixed = append(options.Fixed, auth.Key{
			Key: key.Key.Reveal(), User: key.UserAddress, Status: status, Subgraphs: key.Subgraphs, Domains: key.Domains,
			ID: key.ID, Name: key.Name, Deployments: key.Deployments, Aliases: key.Aliases,
			Limits: keyLimits(key.Limits), Quorum: key.Limits.Quorum, Monotonic: key.Limits.Monotonic,
		})
	}
	if source.Topic != "" {
		if !g.kafka.Enabled() {
			return options, errors.New("api_keys.topic: needs a broker in kafka.bootstrap.servers")
		}
		options.Topic = g.followKeys
	}
	return options, nil
}

func keyLimits(limits config.KeyLimits) auth.Limits {
	return auth.Limits{
		RatePerSecond: limits.RatePerSecond, RatePerCaller: limits.RatePerCaller,
		MonthlyCap: auth.Dollars(limits.MonthlyCapUSD), MonthlyQueries: limits.MonthlyQueries,
	}
}

func (g *Gateway) followKeys(ctx context.Context, record func(auth.TopicRecord), caughtUp func()) error {
	return kafka.Follow(ctx, kafka.FollowOptions{
		Settings:   g.kafka,
		Topic:      g.cfg.APIKeys.Topic,
		OnRecord:   func(r kafka.Record) { record(auth.TopicRecord{Value: r.Value, Time: r.Time, Partition: r.Partition}) },
		OnCaughtUp: caughtUp,
		Logger:     g.env.Logs.For("auth"),
	})
}
