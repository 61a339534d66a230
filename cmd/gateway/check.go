package main

import (
	"cmp"
	"context"
	"os"
	"strings"

	"graphgateway/internal/app"
	"graphgateway/internal/app/payments"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/lib/redisconn"
)

type checkCommand struct {
	configFile
	Query string `placeholder:"ID" help:"Also send one paid query to each indexer of this subgraph, deployment or name."`
}

func (c *checkCommand) Run(ctx context.Context) error {
	report := &check.Report{Out: os.Stdout}
	cfg, warnings, err := config.Load(c.Config)
	for _, warning := range warnings {
		report.Warn("config", warning)
	}
	if err != nil {
		for problem := range strings.Lines(err.Error()) {
			report.Fail("config", strings.TrimSpace(problem), "docs/configuration.md describes every key")
		}
		return report.Err()
	}
	report.Pass("config", c.Config+" is valid")
	env := app.Environment{Logs: logging.New(os.Stderr, cmp.Or(os.Getenv("RUST_LOG"), "error"), false)}
	defer env.Logs.Close()
	redisconn.RouteLogs(env.Logs.For("redis"))
	app.Check(ctx, cfg, env, report)
	payments.Check(ctx, cfg, report)
	if c.Query != "" {
		if err := app.CheckQueries(ctx, *cfg, env, report, c.Query); err != nil {
			return err
		}
	}
	return report.Err()
}
