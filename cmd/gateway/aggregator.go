package main

import (
	"context"
	"os"

	"graphgateway/internal/app/payments"
)

type aggregatorCommand struct{ configFile }

func (c *aggregatorCommand) Run(ctx context.Context) error {
	hangups := catchHangups()
	cfg, logs, err := c.load(os.Stdout)
	if err != nil {
		return err
	}
	defer logs.Close()
	aggregator, err := payments.NewAggregator(cfg, logs)
	if err != nil {
		return err
	}
	go hangups.each(ctx, func() { aggregator.Reload(c.Config) })
	return aggregator.Run(ctx)
}
