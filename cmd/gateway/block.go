package main

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/admin"
)

type blockCommand struct {
	Client adminClient `embed:""`

	Add    blockAddCommand    `cmd:"" help:"Block an indexer."`
	List   blockListCommand   `cmd:"" default:"1" help:"List the store's block rules."`
	Remove blockRemoveCommand `cmd:"" help:"Lift a block."`
}

type blockAddCommand struct {
	Indexer    string              `arg:"" json:"indexer" help:"Its address, or the name of an own indexer."`
	Deployment *graph.DeploymentID `json:"deployment,omitempty" placeholder:"ID" help:"Only on this deployment. The default is all."`
	Reason     string              `required:"" json:"reason" placeholder:"TEXT" help:"Why, for whoever finds the rule."`
	Until      *time.Time          `xor:"end" json:"until,omitempty" placeholder:"TIME" help:"End at this time, such as 2030-01-31T12:00:00Z."`
	For        *time.Duration      `xor:"end" json:"-" placeholder:"DURATION" help:"End after this long, such as 90m or 48h."`
}

func (c *blockAddCommand) Run(ctx context.Context, block *blockCommand) error {
	if c.For != nil {
		if *c.For <= 0 {
			return errors.New("--for must be above 0")
		}
		c.Until = new(time.Now().Add(*c.For))
	}
	return call(ctx, &block.Client, http.MethodPost, "/admin/blocks", c, func(added admin.Block) error { return printBlocks(added) })
}

type blockListCommand struct{}

func (blockListCommand) Run(ctx context.Context, block *blockCommand) error {
	return call(ctx, &block.Client, http.MethodGet, "/admin/blocks", nil, func(list struct{ Blocks []admin.Block }) error { return printBlocks(list.Blocks...) })
}

type blockRemoveCommand struct {
	ID storedID `arg:"" help:"The rule's id, as list shows it."`
}

func (c *blockRemoveCommand) Run(ctx context.Context, block *blockCommand) error {
	return call(ctx, &block.Client, http.MethodDelete, "/admin/blocks/"+string(c.ID), nil, printing("Removed "+string(c.ID)+"."))
}

func printBlocks(blocks ...admin.Block) error {
	rows := [][]string{{"ID", "INDEXER", "DEPLOYMENT", "UNTIL", "REASON"}}
	for _, block := range blocks {
		deployment, until := "all", ""
		if block.Deployment != nil {
			deployment = block.Deployment.String()
		}
		if block.Until != nil {
			until = instant(*block.Until)
		}
		rows = append(rows, []string{string(block.ID), cmp.Or(block.IndexerName, block.Indexer.String()), deployment, until, block.Reason})
	}
	return printTable(rows)
}
