package escrow

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/graph"
	"graphgateway/tap"
)

// multicall is where Multicall3 is on Arbitrum and most other chains. It makes
// hundreds of reads count as one call, which is what fits a provider's free tier.
var multicall = common.HexToAddress("0xcA11bde05977b3631167028862bE2a173976CA11")

const readsPerMulticall = 400

// read is one call of a contract's view.
type read struct {
	contract graph.Address
	method   string
	data     []byte
	take     func(output []byte) error
	err      error
}

// newRead hands the view's outputs to use, if the call succeeds.
func newRead[T any](c *chain, contract graph.Address, method string, use func(T), args ...any) *read {
	return &read{contract: contract, method: method, data: c.pack(method, args...), take: func(output []byte) error {
		if len(output) == 0 {
			return errors.New("there is no such contract on this chain")
		}
		var result T
		err := c.abi.UnpackIntoInterface(&result, method, output)
		if err == nil {
			use(result)
		}
		return err
	}}
}

// readAll makes the reads at a block, and leaves each its own error.
func (c *chain) readAll(ctx context.Context, block rpc.BlockNumber, reads []*read) {
	alone := reads
	if len(reads) > 1 && c.hasMulticall(ctx) {
		alone = nil
		for group := range slices.Chunk(reads, readsPerMulticall) {
			if err := c.readTogether(ctx, block, group); throttled(err) {
				for _, r := range group {
					c.finish(r, nil, err)
				}
			} else if err != nil {
				alone = append(alone, group...)
			}
		}
	}
	calls, outputs := make([]*rpc.BatchElem, len(alone)), make([]hexutil.Bytes, len(alone))
	for i, r := range alone {
		calls[i] = &rpc.BatchElem{Method: "eth_call", Args: callArgs(common.Address(r.contract), r.data, block), Result: &outputs[i]}
	}
	c.callAll(ctx, calls)
	for i, r := range alone {
		c.finish(r, outputs[i], calls[i].Error)
	}
}

func callArgs(to common.Address, data hexutil.Bytes, block rpc.BlockNumber) []any {
	return []any{map[string]any{"to": to, "data": data}, block}
}

func (c *chain) finish(r *read, output []byte, err error) {
	if err == nil {
		err = r.take(output)
	}
	r.err = c.failed(fmt.Sprintf("call %s on %s", r.method, r.contract), err)
}

// hasMulticall asks until the node has told.
func (c *chain) hasMulticall(ctx context.Context) bool {
	if c.multicallCode == nil {
		var code hexutil.Bytes
		if c.call(ctx, &code, "eth_getCode", multicall, rpc.LatestBlockNumber) == nil {
			c.multicallCode = new(len(code) > 0)
		}
	}
	return c.multicallCode != nil && *c.multicallCode
}

func (c *chain) readTogether(ctx context.Context, block rpc.BlockNumber, reads []*read) error {
	type call struct {
		Target       common.Address
		AllowFailure bool
		CallData     []byte
	}
	calls := make([]call, len(reads))
	for i, r := range reads {
		calls[i] = call{common.Address(r.contract), true, r.data}
	}
	var output hexutil.Bytes
	if err := c.call(ctx, &output, "eth_call", callArgs(multicall, c.pack("aggregate3", calls), block)...); err != nil {
		return err
	}
	var results []struct {
		Success    bool
		ReturnData []byte
	}
	if err := c.abi.UnpackIntoInterface(&results, "aggregate3", output); err != nil || len(results) != len(reads) {
		return errors.New("not the reply of Multicall3")
	}
	for i, result := range results {
		if result.Success {
			c.finish(reads[i], result.ReturnData, nil)
		} else {
			c.finish(reads[i], nil, errors.New("execution reverted"))
		}
	}
	return nil
}

func (c *chain) amount(contract graph.Address, method string, use func(graph.Wei), args ...any) *read {
	return newRead(c, contract, method, func(amount *big.Int) { use(graph.WeiFromBig(amount)) }, args...)
}

func (c *chain) tokens(into *graph.Wei) *read {
	return c.amount(c.options.Contracts.Token, "balanceOf", func(amount graph.Wei) { *into = amount }, c.payer())
}

func (c *chain) allowance(into *graph.Wei) *read {
	contracts := c.options.Contracts
	return c.amount(contracts.Token, "allowance", func(amount graph.Wei) { *into = amount }, c.payer(), common.Address(contracts.Escrow))
}

func (c *chain) collected(indexer graph.IndexerID, allocation graph.AllocationID, use func(graph.Wei)) *read {
	contracts := c.options.Contracts
	return c.amount(contracts.Collector, "tokensCollected", use,
		common.Address(contracts.DataService), [32]byte(tap.CollectionOf(allocation)), common.Address(indexer), c.payer())
}

type escrowAccount struct {
	balance, thawing graph.Wei // balance includes thawing
	thawEnd          uint64
}

func (c *chain) account(indexer graph.IndexerID, into *escrowAccount) *read {
	return newRead(c, c.options.Contracts.Escrow, "escrowAccounts", func(a struct{ Balance, TokensThawing, ThawEndTimestamp *big.Int }) {
		*into = escrowAccount{graph.WeiFromBig(a.Balance), graph.WeiFromBig(a.TokensThawing), a.ThawEndTimestamp.Uint64()}
	}, c.payer(), c.collector(), common.Address(indexer))
}

type authorization struct {
	unread           bool
	authorizer       graph.Address // zero if there never was one
	thawing, revoked bool
}

func (c *chain) authorization(signer graph.Address, into *authorization) *read {
	type outputs struct {
		Authorizer       common.Address
		ThawEndTimestamp *big.Int
		Revoked          bool
	}
	into.unread = true
	return newRead(c, c.options.Contracts.Collector, "authorizations", func(a outputs) {
		*into = authorization{false, graph.Address(a.Authorizer), a.ThawEndTimestamp.Sign() != 0, a.Revoked}
	}, common.Address(signer))
}
