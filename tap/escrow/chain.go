package escrow

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/graph"
	"graphgateway/internal/lib/redact"
)

const rpcTimeout = 30 * time.Second

var errWrongChain = errors.New("the RPC node serves another chain")

// chain is the RPC node. Every error that leaves it has passed through failed.
type chain struct {
	options *Options
	http    *http.Client
	client  *ethclient.Client
	abi     abi.ABI

	batchSize     int   // the most calls that the node has taken at once, lately
	multicallCode *bool // whether Multicall3 is there; nil until known
	clock         chainClock
}

func dialChain(options *Options) (*chain, error) {
	if scheme := options.RPC.Scheme; scheme != "http" && scheme != "https" {
		return nil, errors.New("the RPC URL must be http or https")
	}
	methods, err := abi.JSON(strings.NewReader(contractsABI))
	if err != nil {
		return nil, err
	}
	c := &chain{options: options, abi: methods, batchSize: largestBatch, http: &http.Client{
		Timeout:   rpcTimeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true},
	}}
	client, err := rpc.DialOptions(context.Background(), options.RPC.String(), rpc.WithHTTPClient(c.http))
	if err != nil {
		return nil, c.failed("connect", err)
	}
	c.client = ethclient.NewClient(client)
	return c, nil
}

func (c *chain) close() {
	c.client.Close()
	c.http.CloseIdleConnections()
}

func (c *chain) failed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("RPC node: %s: %w", what, redact.Error(err, c.options.RPC))
}

func (c *chain) payer() common.Address { return common.Address(c.options.Payer) }

func bigUint(n uint64) *big.Int { return new(big.Int).SetUint64(n) }

func (c *chain) checkID(ctx context.Context) error {
	id, err := retried(ctx, func() (*big.Int, error) { return c.client.ChainID(ctx) })
	if err == nil && id.Cmp(bigUint(c.options.ChainID)) != 0 {
		return fmt.Errorf("%w: %s, but the receipts are for %d", errWrongChain, id, c.options.ChainID)
	}
	return c.failed("read the chain id", err)
}

type head struct {
	number, time uint64
	baseFee      graph.Wei
}

// head, like receipt, decodes only what it needs: chains differ in the rest.
func (c *chain) head(ctx context.Context) (head, error) {
	var block struct {
		Number, Timestamp hexutil.Uint64
		BaseFeePerGas     *hexutil.Big
	}
	err := c.call(ctx, &block, "eth_getBlockByNumber", "latest", false)
	if err == nil && block.BaseFeePerGas == nil {
		err = errors.New("there is none with a base fee")
	}
	if err != nil {
		return head{}, c.failed("read the latest block", err)
	}
	c.clock.unix.Store(int64(block.Timestamp))
	return head{uint64(block.Number), uint64(block.Timestamp), graph.WeiFromBig(block.BaseFeePerGas.ToInt())}, nil
}

func (c *chain) nonce(ctx context.Context, block uint64) (uint64, error) {
	nonce, err := retried(ctx, func() (uint64, error) { return c.client.NonceAt(ctx, c.payer(), bigUint(block)) })
	return nonce, c.failed("read the payer's nonce", err)
}

func (c *chain) ether(ctx context.Context, block uint64) (graph.Wei, error) {
	balance, err := retried(ctx, func() (*big.Int, error) { return c.client.BalanceAt(ctx, c.payer(), bigUint(block)) })
	if err != nil {
		return graph.Wei{}, c.failed("read the payer's ETH", err)
	}
	return graph.WeiFromBig(balance), nil
}

// gasTerms are what a transaction offers for its gas.
type gasTerms struct {
	limit       uint64
	tip, feeCap graph.Wei
}

func (g gasTerms) cost() graph.Wei { return g.feeCap.Mul(g.limit) }

// price offers enough to outlast a doubling of the base fee.
func (c *chain) price(ctx context.Context, at head) (gasTerms, error) {
	suggested, err := retried(ctx, func() (*big.Int, error) { return c.client.SuggestGasTipCap(ctx) })
	if err != nil {
		return gasTerms{}, c.failed("read the gas price", err)
	}
	tip := graph.WeiFromBig(suggested)
	return gasTerms{tip: tip, feeCap: at.baseFee.Mul(2).Add(tip)}, nil
}

// estimate returns a gas limit with some room, or the node's reason why the call would fail.
func (c *chain) estimate(ctx context.Context, to graph.Address, data []byte) (limit uint64, refusal *Pause, err error) {
	call := ethereum.CallMsg{From: c.payer(), To: new(common.Address(to)), Data: data}
	gas, err := retried(ctx, func() (uint64, error) { return c.client.EstimateGas(ctx, call) })
	if err == nil {
		return gas + gas/4, nil, nil
	}
	if revert, ok := ethclient.RevertErrorData(err); ok && len(revert) >= 4 {
		err = fmt.Errorf("%w (%#x)", err, revert[:4])
	}
	switch err = c.failed("estimate gas", err); {
	case strings.Contains(err.Error(), "revert"):
		return 0, &Pause{PauseReverted, err.Error()}, nil
	case lacksGas(err):
		return 0, &Pause{PauseNoGas, err.Error()}, nil
	}
	return 0, nil, err
}

// lacksGas reads the message, since nodes have no code for it.
func lacksGas(err error) bool {
	return err != nil && strings.Contains(err.Error(), "insufficient funds")
}

func (c *chain) sign(nonce uint64, to graph.Address, data []byte, gas gasTerms) (*types.Transaction, error) {
	id := bigUint(c.options.ChainID)
	signer, tx := types.LatestSignerForChainID(id), types.NewTx(&types.DynamicFeeTx{
		ChainID: id, Nonce: nonce, To: new(common.Address(to)), Data: data, Gas: gas.limit, GasTipCap: gas.tip.Big(), GasFeeCap: gas.feeCap.Big(),
	})
	signature, err := c.options.PayerKey.Sign(graph.Hash(signer.Hash(tx)))
	if err != nil {
		return nil, err
	}
	signature[64] -= 27 // a transaction holds the bare parity
	return tx.WithSignature(signer, signature[:])
}

// send waits out only a rate limit. After any other error the node may have the transaction.
func (c *chain) send(ctx context.Context, raw hexutil.Bytes) error {
	for p := (patience{}); ; {
		if err := c.client.Client().CallContext(ctx, nil, "eth_sendRawTransaction", raw); !throttled(err) || !p.wait(ctx, err) {
			return c.failed("send", err)
		}
	}
}

type receipt struct {
	Hash        graph.Hash      `json:"transactionHash"`
	Status      *hexutil.Uint64 `json:"status"`
	BlockNumber *hexutil.Uint64 `json:"blockNumber"`
}

// receipt returns that of whichever transaction was mined, or nil.
func (c *chain) receipt(ctx context.Context, hashes []graph.Hash) (*receipt, error) {
	for _, hash := range hashes {
		var r *receipt
		if err := c.call(ctx, &r, "eth_getTransactionReceipt", hash); err != nil {
			return nil, c.failed("read a receipt", err)
		}
		if r != nil && r.Status != nil && r.BlockNumber != nil {
			return r, nil
		}
	}
	return nil, nil
}
