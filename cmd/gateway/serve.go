package main

import (
	"context"
	"os"

	"graphgateway/internal/app"
)

type serveCommand struct{ configFile }

func (c *serveCommand) Run(ctx context.Context) error {
	hangups := catchHangups()
	cfg, logs, err := c.load(os.Stdout)
	if err != nil {
		return err
	}
	defer logs.Close()
	ports, err := app.Listen(cfg)
	if err != nil {
		return err
	}
	gateway, err := app.New(cfg, app.Environment{Logs: logs, ConfigPath: c.Config, Version: ownVersion()})
	if err != nil {
		return err
	}
	go hangups.each(ctx, func() { _, _ = gateway.Reload() }) // it logs its result
	return gateway.Run(ctx, ports)
}
