package escrow

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
	"graphgateway/tap"
)

// contractsABI has the methods in use of the token, the escrow and the collector.
//
//go:embed abi.json
var contractsABI string

// pack panics on arguments that do not fit the ABI, which no input can cause.
func (c *chain) pack(method string, args ...any) []byte {
	data, err := c.abi.Pack(method, args...)
	if err != nil {
		panic(err)
	}
	return data
}

// read calls a view into result, at a block or, if that is nil, the latest.
func (c *chain) read(ctx context.Context, block *big.Int, contract graph.Address, result any, method string, args ...any) error {
	data, err := c.client.CallContract(ctx, ethereum.CallMsg{To: new(common.Address(contract)), Data: c.pack(method, args...)}, block)
	switch {
	case err == nil && len(data) == 0:
		err = errors.New("there is no such contract on this chain")
	case err == nil:
		err = c.abi.UnpackIntoInterface(result, method, data)
	}
	return c.failed(fmt.Sprintf("call %s on %s", method, contract), err)
}

func (c *chain) readAmount(ctx context.Context, block *big.Int, contract graph.Address, method string, args ...any) (graph.Wei, error) {
	var amount *big.Int
	if err := c.read(ctx, block, contract, &amount, method, args...); err != nil {
		return graph.Wei{}, err
	}
	return graph.WeiFromBig(amount), nil
}

func (c *chain) tokens(ctx context.Context, block uint64) (graph.Wei, error) {
	return c.readAmount(ctx, bigUint(block), c.options.Contracts.Token, "balanceOf", c.payer())
}

func (c *chain) allowance(ctx context.Context, block uint64) (graph.Wei, error) {
	contracts := c.options.Contracts
	return c.readAmount(ctx, bigUint(block), contracts.Token, "allowance", c.payer(), common.Address(contracts.Escrow))
}

func (c *chain) collected(ctx context.Context, indexer graph.IndexerID, allocation graph.AllocationID) (graph.Wei, error) {
	contracts := c.options.Contracts
	return c.readAmount(ctx, nil, contracts.Collector, "tokensCollected",
		common.Address(contracts.DataService), [32]byte(tap.CollectionOf(allocation)), common.Address(indexer), c.payer())
}

type escrowAccount struct {
	balance, thawing graph.Wei // balance includes thawing
	thawEnd          uint64
}

func (c *chain) collector() common.Address { return common.Address(c.options.Contracts.Collector) }

func (c *chain) account(ctx context.Context, block uint64, indexer graph.IndexerID) (escrowAccount, error) {
	var a struct{ Balance, TokensThawing, ThawEndTimestamp *big.Int }
	if err := c.read(ctx, bigUint(block), c.options.Contracts.Escrow, &a, "escrowAccounts", c.payer(), c.collector(), common.Address(indexer)); err != nil {
		return escrowAccount{}, err
	}
	return escrowAccount{graph.WeiFromBig(a.Balance), graph.WeiFromBig(a.TokensThawing), a.ThawEndTimestamp.Uint64()}, nil
}

type authorization struct {
	authorizer       graph.Address // zero if there never was one
	thawing, revoked bool
}

func (c *chain) authorization(ctx context.Context, block uint64, signer graph.Address) (authorization, error) {
	var a struct {
		Authorizer       common.Address
		ThawEndTimestamp *big.Int
		Revoked          bool
	}
	if err := c.read(ctx, bigUint(block), c.options.Contracts.Collector, &a, "authorizations", common.Address(signer)); err != nil {
		return authorization{}, err
	}
	return authorization{graph.Address(a.Authorizer), a.ThawEndTimestamp.Sign() != 0, a.Revoked}, nil
}

// authorize carries the signer's consent to this payer, valid until deadline.
func (c *chain) authorize(signer *graph.SigningKey, deadline uint64) (action, error) {
	word := func(n uint64) []byte { return common.BigToHash(bigUint(n)).Bytes() }
	message := graph.Keccak256(slices.Concat(word(c.options.ChainID), c.collector().Bytes(), []byte("authorizeSignerProof"), word(deadline), c.payer().Bytes()))
	proof, err := signer.Sign(graph.Keccak256(append([]byte("\x19Ethereum Signed Message:\n32"), message[:]...)))
	return action{
		Summary: "authorize signer " + signer.Address().String(),
		To:      c.options.Contracts.Collector,
		Data:    c.pack("authorizeSigner", common.Address(signer.Address()), bigUint(deadline), proof[:]),
	}, err
}

func (c *chain) approve(amount graph.Wei) action {
	return action{
		Summary: fmt.Sprintf("allow the escrow contract to take %s GRT", decimal(amount)),
		To:      c.options.Contracts.Token,
		Data:    c.pack("approve", common.Address(c.options.Contracts.Escrow), amount.Big()),
	}
}

func (c *chain) deposit(deposits []deposit) action {
	calls := make([][]byte, len(deposits))
	for i, d := range deposits {
		calls[i] = c.pack("deposit", c.collector(), common.Address(d.Indexer), d.Value.Big())
	}
	a := action{To: c.options.Contracts.Escrow, Data: c.pack("multicall", calls), Deposits: deposits}
	a.Summary = fmt.Sprintf("deposit %s GRT in %d account(s)", decimal(a.total()), len(deposits))
	return a
}

func (c *chain) thaw(indexer graph.IndexerID, amount graph.Wei) action {
	return action{
		Summary: fmt.Sprintf("thaw %s GRT of idle indexer %s", decimal(amount), indexer),
		To:      c.options.Contracts.Escrow,
		Data:    c.pack("thaw", c.collector(), common.Address(indexer), amount.Big()),
	}
}

func (c *chain) cancelThaw(indexer graph.IndexerID) action {
	return action{
		Summary: "cancel the thaw of indexer " + indexer.String(),
		To:      c.options.Contracts.Escrow,
		Data:    c.pack("cancelThaw", c.collector(), common.Address(indexer)),
	}
}

func (c *chain) withdraw(indexer graph.IndexerID) action {
	return action{
		Summary: "withdraw the thawed GRT of idle indexer " + indexer.String(),
		To:      c.options.Contracts.Escrow,
		Data:    c.pack("withdraw", c.collector(), common.Address(indexer)),
		Closes:  &indexer,
	}
}
