package main

import (
	"context"
	"os"

	"graphgateway/internal/app/payments"
)

type escrowCommand struct {
	configFile
	DryRun bool `help:"Print the plan as a table and exit. It needs no payer's key, and can run beside a manager."`
}

func (c *escrowCommand) Run(ctx context.Context) error {
	hangups := catchHangups()
	logTo := os.Stdout
	if c.DryRun {
		logTo = os.Stderr
	}
	cfg, logs, err := c.load(logTo)
	if err != nil {
		return err
	}
	defer logs.Close()
	if c.DryRun {
		return payments.PrintEscrowPlan(ctx, cfg, logs, os.Stdout)
	}
	go hangups.decline(ctx, logs)
	return payments.RunEscrow(ctx, cfg, logs)
}
