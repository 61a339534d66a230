package realnode

import (
	"fmt"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/anviltest"
)

// payerGRT is what the payer starts with.
var payerGRT = graph.WeiFromGRT(100)

// paymentChain is an anvil with the real escrow and collector, and a payer who has used neither.
type paymentChain struct {
	*anviltest.Contracts
	t       *testing.T
	anvil   *anviltest.Anvil
	payer   anviltest.Wallet
	indexer common.Address
}

func startPaymentChain(t *testing.T) *paymentChain {
	anvil := anviltest.Start(t, anvilPath(), "--chain-id", fmt.Sprint(devnet.ChainID))
	c := &paymentChain{anviltest.Deploy(t, anvil), t, anvil, anviltest.NewWallet(), common.HexToAddress(indexerAddress)}
	c.GiveEther(t, c.payer, graph.WeiFromGRT(1))
	c.SetGRT(t, c.payer, payerGRT)
	c.setMining(true)
	return c
}

// setMining starts or stops a block each second.
func (c *paymentChain) setMining(on bool) {
	seconds := 0
	if on {
		seconds = 1
	}
	c.anvil.Call(c.t, nil, "evm_setIntervalMining", seconds)
}

func (c *paymentChain) pendingTransactions() uint64 {
	var pool struct{ Pending hexutil.Uint64 }
	c.anvil.Call(c.t, &pool, "txpool_status")
	return uint64(pool.Pending)
}

func (c *paymentChain) parties() parties {
	return parties{c.payer.Address().String(), graph.Address(c.Collector).String(), c.Admin.Address().String()}
}

func (c *paymentChain) balance() graph.Wei {
	return c.EscrowOf(c.t, c.payer, graph.IndexerID(c.indexer))
}

func (c *paymentChain) authorized(signer common.Address) bool {
	return c.View(c.t, c.Collector, "isAuthorized(address,address)", c.payer.Account(), signer)[0] != common.Hash{}
}

func (c *paymentChain) events(contract common.Address, signature string) (logs []types.Log) {
	c.anvil.Call(c.t, &logs, "eth_getLogs", object{"fromBlock": "0x0", "address": contract, "topics": []any{crypto.Keccak256Hash([]byte(signature))}})
	return logs
}

func (c *paymentChain) deposits() (amounts []graph.Wei) {
	for _, event := range c.events(c.Escrow, "Deposit(address,address,address,uint256)") {
		amounts = append(amounts, graph.WeiFromBig(common.Hash(event.Data).Big()))
	}
	return amounts
}

// entities reads from the chain what the network subgraph would have indexed.
func (c *paymentChain) entities() (accounts, redemptions []object) {
	signers := []object{}
	for _, event := range c.events(c.Collector, "SignerAuthorized(address,address)") {
		if signer := common.Address(event.Topics[2][12:]); c.authorized(signer) {
			signers = append(signers, object{"id": signer})
		}
	}
	account := c.View(c.t, c.Escrow, "escrowAccounts(address,address,address)", c.payer.Account(), c.Collector, c.indexer)
	if balance, thawing := account[0].Big(), account[1].Big(); balance.Sign() > 0 {
		accounts = append(accounts, escrowAccount(c.parties().payer, balance.String(), thawing.String(), signers))
	}
	for _, event := range c.events(c.Collector, "PaymentCollected(uint8,bytes32,address,address,address,uint256)") {
		redemptions = append(redemptions, object{
			"id": event.TxHash, "allocationId": graph.AllocationID(event.Topics[1][12:]), "timestamp": fmt.Sprint(event.BlockTimestamp),
		})
	}
	return accounts, redemptions
}
