package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"

	"graphgateway/internal/app"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/kafka"
)

// requireKafka is for the commands that can do nothing without a broker.
func requireKafka(cfg *config.Config, logs *logging.Logs) (kafka.Settings, error) {
	settings, err := app.KafkaSettings(cfg, logs.For("kafka"))
	if err == nil && !settings.Enabled() {
		err = errors.New("the config names no broker in kafka.bootstrap.servers")
	}
	return settings, err
}

type tailCommand struct {
	configFile
	Topics []string `arg:"" optional:"" help:"Topics to print. The default is all of the gateway's, without the API keys' topic."`
	Follow bool     `short:"f" help:"Keep printing new records."`
}

func (c *tailCommand) Run(ctx context.Context) error {
	cfg, logs, err := c.load(os.Stderr)
	if err != nil {
		return err
	}
	defer logs.Close()
	settings, err := requireKafka(cfg, logs)
	if err != nil {
		return err
	}
	return kafka.Tail(ctx, kafka.TailOptions{
		Settings: settings, Environment: cfg.KafkaTopicEnvironment, Topics: c.Topics, Follow: c.Follow, Out: os.Stdout, Logger: logs.For("kafka"),
	})
}

type rollupsCommand struct {
	configFile
	Metrics string `placeholder:"ADDRESS" help:"Serve /metrics here, as in :7302. Without it no port is opened."`
}

func (c *rollupsCommand) Run(ctx context.Context) error {
	hangups := catchHangups()
	cfg, logs, err := c.load(os.Stdout)
	if err != nil {
		return err
	}
	defer logs.Close()
	go hangups.decline(ctx, logs)
	if c.Metrics == "" {
		return runRollups(ctx, cfg, logs, kafka.RollupOptions{})
	}
	listener, err := net.Listen("tcp", c.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	logs.For("rollups").Info("rollups serve metrics", "metrics", listener.Addr().String())
	registry, routes := prometheus.NewRegistry(), http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: routes, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second}
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	parts.Go(func() error {
		defer server.Close()
		return runRollups(ctx, cfg, logs, kafka.RollupOptions{Metrics: registry})
	})
	return parts.Wait()
}

func runRollups(ctx context.Context, cfg *config.Config, logs *logging.Logs, options kafka.RollupOptions) (err error) {
	if options.Settings, err = requireKafka(cfg, logs); err != nil {
		return err
	}
	options.Environment, options.Logger = cfg.KafkaTopicEnvironment, logs.For("rollups")
	return kafka.RunRollups(ctx, options)
}
