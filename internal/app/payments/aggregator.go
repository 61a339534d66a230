package payments

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/kafka"
	"graphgateway/tap/aggregator"
)

const (
	flushTimeout = 5 * time.Second
	tlsKey       = "aggregator.tls"
)

// Aggregator is an aggregator with its ports and its Kafka spool.
type Aggregator struct {
	log             *slog.Logger
	server          *aggregator.Server
	exporter        *kafka.Exporter
	metrics         prometheus.Gatherer
	public, private net.Listener
	certificate     *app.Certificate // nil without tls
	reloadFailed    prometheus.Gauge
}

// NewAggregator opens the ports and the spool. It must then be Run, which releases them.
func NewAggregator(cfg *config.Config, logs *logging.Logs) (_ *Aggregator, err error) {
	if cfg.Network == nil {
		return nil, errors.New("the aggregator needs the config's receipts and subgraph_service")
	}
	a := &Aggregator{log: logs.For("aggregator")}
	defer func() {
		if err != nil {
			err = errors.Join(err, a.release())
		}
	}()
	settings, receipts := cmp.Or(cfg.Aggregator, config.DefaultAggregator()), cfg.Network.Receipts
	if a.public, err = listen("aggregator.port", settings.Host, settings.Port); err != nil {
		return nil, err
	}
	if a.private, err = listen("aggregator.port_metrics", cmp.Or(cfg.HostMetrics, settings.Host), settings.PortMetrics); err != nil {
		return nil, err
	}
	registry, exports := app.NewRegistry(logs), prometheus.NewRegistry()
	a.metrics = prometheus.Gatherers{registry, exports}
	countPublishing(registry, exports)
	a.reloadFailed = app.ReloadFailedGauge(registry)
	if a.certificate, err = app.OpenCertificate(tlsKey, settings.TLS, a.log, registry); err != nil {
		return nil, err
	}
	if a.exporter, err = newRAVExporter(cfg, logs.For("kafka"), exports); err != nil {
		return nil, err
	}
	signers, unread := cfg.Signers()
	if unread != nil {
		a.log.Warn("the receipts of a signer whose key cannot be read here are refused, unless its address is in aggregator.extra_signers", "error", unread)
	}
	a.server, err = aggregator.New(aggregator.Options{
		ChainID: receipts.ChainID, Collector: receipts.Verifier, Payer: receipts.Payer, DataService: cfg.Network.SubgraphService,
		Key: receipts.Signer, ExtraSigners: signers,
		MaxRequestBytes: settings.MaxRequestBytes, MaxReceipts: settings.MaxReceipts, MaxConcurrent: settings.MaxConcurrent, Timeout: settings.Timeout,
		Publish: a.exporter.RAV, Logger: a.log, Metrics: registry,
	})
	return a, err
}

func newRAVExporter(cfg *config.Config, log *slog.Logger, metrics prometheus.Registerer) (*kafka.Exporter, error) {
	settings, err := app.KafkaSettings(cfg, log)
	if err != nil {
		return nil, err
	}
	return kafka.NewExporter(kafka.ExporterOptions{
		Settings: settings, Environment: cfg.KafkaTopicEnvironment,
		SpoolDir: filepath.Join(cfg.DataDir, "aggregator-spool"), Logger: log, Metrics: metrics,
	})
}

// countPublishing repeats the exporter's counters under the Rust aggregator's names.
func countPublishing(registry prometheus.Registerer, exports prometheus.Gatherer) {
	repeat := func(name, help string, sources ...string) {
		promauto.With(registry).NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() (sum float64) {
			families, _ := exports.Gather() // the scrape itself reports a failure
			for _, family := range families {
				if slices.Contains(sources, family.GetName()) {
					for _, metric := range family.GetMetric() {
						sum += metric.GetCounter().GetValue()
					}
				}
			}
			return sum
		})
	}
	repeat("kafka_publish_success_total", "RAV records that a broker acknowledged.", "gw_kafka_delivered_total")
	repeat("kafka_publish_failure_total", "Failed tries to deliver RAV records, and records lost.", "gw_kafka_errors_total", "gw_kafka_dropped_total")
}

// URL returns where indexers reach it.
func (a *Aggregator) URL() string {
	if a.certificate != nil {
		return "https://" + a.public.Addr().String()
	}
	return "http://" + a.public.Addr().String()
}

// Reload takes the certificate that the config file now names, and logs the result.
func (a *Aggregator) Reload(configPath string) {
	changed, err := a.renew(configPath)
	if err != nil {
		a.reloadFailed.Set(1)
		a.log.Error("the reload was refused, and nothing has changed", "error", err)
		return
	}
	a.reloadFailed.Set(0)
	a.log.Info("reloaded; of the aggregator's settings only a certificate changes without a restart", "new_certificate", changed)
}

func (a *Aggregator) renew(configPath string) (changed bool, err error) {
	cfg, _, err := config.Load(configPath)
	if err != nil || cfg.Aggregator == nil {
		return false, err
	}
	renewal, err := a.certificate.Read(tlsKey, cfg.Aggregator.TLS)
	return a.certificate.Use(renewal), err
}

// Run serves until ctx ends.
func (a *Aggregator) Run(ctx context.Context) error {
	a.log.Info("aggregator listening", "address", a.public.Addr().String(), "metrics", a.private.Addr().String())
	err := withMetrics(ctx, a.private, a.metrics, func(ctx context.Context) error { return a.server.Serve(ctx, a.certificate.Secure(a.public)) })
	return errors.Join(err, a.release())
}

func (a *Aggregator) release() error {
	for _, listener := range []net.Listener{a.public, a.private} {
		if listener != nil {
			_ = listener.Close() // its server may have closed it
		}
	}
	if a.exporter == nil {
		return nil
	}
	flush, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	return a.exporter.Close(flush)
}
