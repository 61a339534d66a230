package escrow

import (
	_ "embed"
	"fmt"
	"slices"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
)

// contractsABI has the methods in use of the token, the escrow, the collector and Multicall3.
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

func (c *chain) collector() common.Address { return common.Address(c.options.Contracts.Collector) }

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
