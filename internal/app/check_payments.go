package app

import (
	"context"

	"graphgateway/internal/check"
	"graphgateway/internal/x402"
)

func (g *Gateway) paymentChecks(report *check.Report) (steps []check.Step) {
	if g.cfg.X402 != nil {
		steps = append(steps, check.Step{
			Name: "x402", Remedy: "check facilitator_url, facilitator_headers and facilitator_key, and that the facilitator handles the chain",
			Try: func(ctx context.Context) (string, error) { return x402.Check(ctx, x402Options(g.cfg)) },
		})
	}
	if g.cfg.Escrow == nil {
		return steps
	}
	node, err := g.cfg.Escrow.LoadRPCURL()
	if err != nil {
		report.Warn("escrow.rpc_url", "not tried, which is fine unless `gateway escrow` runs here: "+err.Error())
		return steps
	}
	return append(steps, check.Step{
		Name: "escrow.rpc_url", Remedy: "give the URL of an RPC node of receipts.chain_id",
		Try: func(ctx context.Context) (string, error) {
			return check.Chain(ctx, node, g.cfg.Network.Receipts.ChainID)
		},
	})
}
