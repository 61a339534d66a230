package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/internal/app"
	"graphgateway/internal/app/payments"
	"graphgateway/internal/config"
	"graphgateway/internal/console/devpanel"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/lib/logging"
	"graphgateway/kafka"
)

const sampleQuery = `{"query":"{ _meta { block { number } } tokens(first: 3) { symbol txCount } }"}`

const devHost = "127.0.0.1"

type devCommand struct {
	Port        uint16 `default:"7700" help:"The gateway's public port; 0 takes a free one."`
	PrivatePort uint16 `default:"7301" help:"The port of its console and metrics; 0 takes a free one."`
	Cache       bool   `help:"Merge identical requests and reuse answers."`
}

func (c *devCommand) Run(ctx context.Context) error {
	hangups := catchHangups()
	dir, err := os.MkdirTemp("", "gateway-dev-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	network, err := devnet.Start(devnet.Options{})
	if err != nil {
		return err
	}
	defer network.Close()
	facilitatorURL, stopFacilitator, err := facilitator.New().Listen()
	if err != nil {
		return err
	}
	defer stopFacilitator()
	// Before the config is written, since the portal's URL has the port in it.
	ports, err := app.Listen(&config.Config{HostAPI: devHost, PortAPI: c.Port, HostMetrics: devHost, PortMetrics: c.PrivatePort})
	if err != nil {
		return fmt.Errorf("%w (choose other ports with --port and --private-port)", err)
	}
	file, err := c.writeConfig(network, facilitatorURL, "http://"+ports.Public.Addr().String(), dir)
	if err != nil {
		return err
	}
	cfg, logs, err := file.load(os.Stderr)
	if err != nil {
		return err
	}
	defer logs.Close()
	return runDev(ctx, network, ports, file, cfg, logs, hangups)
}

// writeConfig leaves a real file, so that the other commands can be tried on it.
func (c *devCommand) writeConfig(network *devnet.Network, facilitatorURL, publicURL, dir string) (configFile, error) {
	settings := network.Config()
	settings["port_api"], settings["port_metrics"], settings["data_dir"] = c.Port, c.PrivatePort, filepath.Join(dir, "data")
	settings["x402"] = facilitator.Config(facilitatorURL)
	settings["aggregator"] = map[string]any{"host": settings["host_api"], "port": 0, "port_metrics": 0}
	settings["store"], settings["admin_token"] = "embedded", rand.Text()
	settings["portal"] = map[string]any{"url": publicURL}
	if c.Cache {
		settings["cache"] = struct{}{}
	}
	text, err := json.MarshalIndent(settings, "", "  ")
	if err != nil {
		return configFile{}, err
	}
	file := configFile{filepath.Join(dir, "config.json")}
	return file, os.WriteFile(file.Config, text, 0o600)
}

func runDev(ctx context.Context, network *devnet.Network, ports app.Ports, file configFile, cfg *config.Config, logs *logging.Logs, hangups hangups) error {
	aggregator, err := payments.NewAggregator(cfg, logs)
	if err != nil {
		return err
	}
	panel := devpanel.New(network, "http://"+ports.Public.Addr().String())
	gateway, err := app.New(cfg, app.Environment{Logs: logs, ConfigPath: file.Config, Version: ownVersion(), DevPanel: panel})
	if err != nil {
		return err
	}
	services, ctx := errgroup.WithContext(ctx)
	go hangups.each(ctx, func() { _, _ = gateway.Reload() }) // it logs its result
	services.Go(func() error { return gateway.Run(ctx, ports) })
	services.Go(func() error { return aggregator.Run(ctx) })
	services.Go(func() error {
		network.NewAgents(aggregator.URL()).Run(ctx, logs.For("devnet"))
		return nil
	})
	// Nobody trying it out will wait for the hour to end.
	services.Go(func() error {
		return runRollups(ctx, cfg, logs, kafka.RollupOptions{Interval: 5 * time.Second, OpenHour: true})
	})
	services.Go(func() error { return panel.Run(ctx) })
	if gateway.AwaitReady(ctx) == nil {
		fmt.Printf("\nA gateway and %d indexers are running on this machine. Send a query:\n\n%s\n\n"+
			"Console:        http://%s/\nAdmin token:    %s\nMake a key:     gateway keys create --name first --config %s --url http://%s\n"+
			"Portal:         http://%s/portal/\nKafka records:  gateway tail %s\n"+
			"x402:           /api/x402/ in place of /api/; pay with the private key %s\nCtrl-C stops everything.\n\n",
			len(network.Indexers()), curlLine(ports.Public.Addr().String(), network), ports.Private.Addr(),
			cfg.AdminToken.Reveal(), file.Config, ports.Private.Addr(), ports.Public.Addr(), file.Config, facilitator.PayerKey)
	}
	return services.Wait()
}

func curlLine(address string, network *devnet.Network) string {
	return fmt.Sprintf("curl -i http://%s/api/subgraphs/id/%s -H 'Authorization: Bearer %s' -H 'Content-Type: application/json' -d '%s'",
		address, network.Subgraph(), devnet.APIKey, sampleQuery)
}

type devnetCommand struct{}

func (devnetCommand) Run(ctx context.Context) error {
	network, err := devnet.Start(devnet.Options{FixedPorts: true})
	if err != nil {
		return err
	}
	defer network.Close()
	settings := network.Config()
	fmt.Printf("A local network with %d indexers is running. Start a gateway with\n\ngateway config.json\n\nand send it a query:\n\n%s\n\n",
		len(network.Indexers()), curlLine(fmt.Sprint(settings["host_api"], ":", settings["port_api"]), network))
	<-ctx.Done()
	return nil
}
