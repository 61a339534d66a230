package looptest

import (
	"strconv"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/anviltest"
	"graphgateway/tap"
)

const thawSeconds = anviltest.ThawSeconds

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func grt(amount float64) graph.Wei { return graph.WeiFromGRT(amount) }

type wallet struct {
	anviltest.Wallet
	address common.Address
	hex     string
}

func walletOf(w anviltest.Wallet) wallet { return wallet{w, w.Account(), w.Hex} }

func newWallet() wallet { return walletOf(anviltest.NewWallet()) }

// chain is an anvil with the contracts on it, bound to a test. It mines only when told.
type chain struct {
	*ethclient.Client
	t                        *testing.T
	anvil                    *anviltest.Anvil
	contracts                *anviltest.Contracts
	admin                    wallet // deploys, funds, and collects as the data service
	token, escrow, collector common.Address
}

func newChain(t *testing.T) *chain {
	anvil := anviltest.Start(t, anviltest.Path(t), "--chain-id", strconv.Itoa(devnet.ChainID))
	c := anviltest.Deploy(t, anvil)
	return &chain{c.Client, t, anvil, c, walletOf(c.Admin), c.Token, c.Escrow, c.Collector}
}

func (c *chain) transact(from wallet, to *common.Address, value graph.Wei, data []byte) *types.Receipt {
	return c.contracts.Transact(c.t, from.Wallet, to, value, data)
}

func (c *chain) call(from wallet, contract common.Address, signature string, args ...any) {
	c.contracts.Call(c.t, from.Wallet, contract, signature, args...)
}

// view returns the first word of a view's result.
func (c *chain) view(contract common.Address, signature string, args ...any) common.Hash {
	return c.contracts.View(c.t, contract, signature, args...)[0]
}

func (c *chain) giveEther(to wallet, amount graph.Wei) { c.contracts.GiveEther(c.t, to.Wallet, amount) }

// mine adds a block with whatever is in the pool.
func (c *chain) mine() { c.anvil.Call(c.t, nil, "evm_mine") }

func (c *chain) skip(d time.Duration) {
	c.anvil.Call(c.t, nil, "evm_increaseTime", int(d.Seconds()))
	c.mine()
}

func (c *chain) setGRT(owner wallet, amount graph.Wei) { c.contracts.SetGRT(c.t, owner.Wallet, amount) }

func (c *chain) grtOf(owner common.Address) graph.Wei { return c.contracts.GRTOf(c.t, owner) }

func (c *chain) escrowOf(payer wallet, indexer graph.IndexerID) graph.Wei {
	return c.contracts.EscrowOf(c.t, payer.Wallet, indexer)
}

func (c *chain) transactionsOf(from wallet) uint64 {
	return must(c.NonceAt(c.t.Context(), from.address, nil))
}

// collect redeems a RAV, and returns whom the collector takes for its signer.
func (c *chain) collect(rav tap.SignedRAV) graph.Address { return c.contracts.Collect(c.t, rav) }
