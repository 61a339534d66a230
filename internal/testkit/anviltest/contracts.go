package anviltest

import (
	"crypto/ecdsa"
	"embed"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"

	"graphgateway/graph"
	"graphgateway/tap"
)

// EnvContracts names the artifacts of the real collector and escrow, which are GPL
// and so not in this repository. They are in github.com/graphprotocol/contracts, at
// packages/horizon/ignition/deployments/horizon-arbitrumOne/artifacts.
const EnvContracts = "GATEWAY_TEST_CONTRACTS"

// ThawSeconds is how long funds and signers take to thaw.
const ThawSeconds = 3600

const signedRAV = "((bytes32,address,address,address,uint64,uint128,bytes),bytes)"

//go:embed testdata/*.bin
var standIns embed.FS

// must panics, since a chain is also used from goroutines that cannot end the test.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Wallet is a key that can sign both transactions and receipts.
type Wallet struct {
	*graph.SigningKey
	Hex string // the private key, as a config spells it

	private *ecdsa.PrivateKey
}

// NewWallet returns a random key, which holds nothing.
func NewWallet() Wallet {
	private := must(crypto.GenerateKey())
	hex := hexutil.Encode(crypto.FromECDSA(private))
	return Wallet{must(graph.ParseSigningKey(hex)), hex, private}
}

// Account returns the address in go-ethereum's type.
func (w Wallet) Account() common.Address { return common.Address(w.Address()) }

// Contracts is a chain with a token, an escrow and a collector.
type Contracts struct {
	Client                   *ethclient.Client
	Admin                    Wallet // deploys, funds, and collects as the data service
	Token, Escrow, Collector common.Address

	anvil      *Anvil
	controller common.Address // of the real contracts
}

// Deploy puts the contracts on a chain: the real escrow and collector if
// EnvContracts is set, and otherwise those of testdata/Payments.sol. The token is
// always that file's, and stands in for the staking and payments contracts too.
func Deploy(t testing.TB, anvil *Anvil) *Contracts {
	c := &Contracts{Client: ethclient.NewClient(anvil.RPC), Admin: NewWallet(), anvil: anvil}
	anvil.Call(t, nil, "anvil_setBalance", c.Admin.Account(), (*hexutil.Big)(graph.WeiFromGRT(1e6).Big()))

	own := func(name string) []byte { return standIn("Payments_sol_" + name) }
	c.Token = c.deploy(t, own("Token"), "()")
	if artifacts := os.Getenv(EnvContracts); artifacts != "" {
		c.deployReal(t, artifacts)
	} else {
		c.Escrow = c.deploy(t, own("Escrow"), "(address,uint256)", c.Token, big.NewInt(ThawSeconds))
		c.Collector = c.deploy(t, own("Collector"), "(address)", c.Escrow)
	}
	return c
}

func standIn(name string) []byte {
	return common.FromHex(string(must(standIns.ReadFile("testdata/" + name + ".bin"))))
}

func bytecode(artifactPath string) []byte {
	var artifact struct{ Bytecode hexutil.Bytes }
	must(0, json.Unmarshal(must(os.ReadFile(artifactPath)), &artifact))
	return artifact.Bytecode
}

func (c *Contracts) register(t testing.TB, name string, address common.Address) {
	c.Call(t, c.Admin, c.controller, "setContractProxy(bytes32,address)", crypto.Keccak256Hash([]byte(name)), address)
}

func (c *Contracts) deployReal(t testing.TB, artifacts string) {
	code := func(name string) []byte { return bytecode(filepath.Join(artifacts, name+".json")) }
	controller := c.deploy(t, code("ControllerDeployer#Controller"), "()")
	c.controller = controller
	c.Call(t, c.Admin, controller, "setPaused(bool)", false)
	for name := range strings.FieldsSeq("GraphToken Staking GraphPayments PaymentsEscrow EpochManager RewardsManager GraphTokenGateway GraphProxyAdmin Curation") {
		c.register(t, name, c.Token)
	}
	c.Escrow = c.deploy(t, code("PaymentsEscrow#PaymentsEscrow"), "(address,uint256)", controller, big.NewInt(ThawSeconds))
	c.register(t, "PaymentsEscrow", c.Escrow)
	c.Collector = c.deploy(t, code("GraphTallyCollector#GraphTallyCollector"), "(string,string,address,uint256)",
		"GraphTallyCollector", "1", controller, big.NewInt(ThawSeconds))
	t.Logf("the real escrow and collector have %d and %d bytes of code",
		len(must(c.Client.CodeAt(t.Context(), c.Escrow, nil))), len(must(c.Client.CodeAt(t.Context(), c.Collector, nil))))
}

// pack encodes a call from its signature. A tuple's fields are Name0, Name1 and so on.
func pack(signature string, args ...any) []byte {
	selector := must(abi.ParseSelector(signature))
	var parsed abi.ABI
	must(0, parsed.UnmarshalJSON(must(json.Marshal([]abi.SelectorMarshaling{selector}))))
	return must(parsed.Pack(selector.Name, args...))
}

func arguments(types string, args ...any) []byte { return pack("f"+types, args...)[4:] }

// Transact sends a transaction and mines a block. A revert fails the test.
func (c *Contracts) Transact(t testing.TB, from Wallet, to *common.Address, value graph.Wei, data []byte) *types.Receipt {
	ctx := t.Context()
	tx := types.MustSignNewTx(from.private, types.LatestSignerForChainID(must(c.Client.ChainID(ctx))), &types.DynamicFeeTx{
		Nonce: must(c.Client.NonceAt(ctx, from.Account(), nil)), To: to, Value: value.Big(), Data: data,
		Gas:       must(c.Client.EstimateGas(ctx, ethereum.CallMsg{From: from.Account(), To: to, Value: value.Big(), Data: data})),
		GasTipCap: big.NewInt(1e9), GasFeeCap: big.NewInt(1e10),
	})
	must(0, c.Client.SendTransaction(ctx, tx))
	c.anvil.Call(t, nil, "evm_mine")
	receipt := must(c.Client.TransactionReceipt(ctx, tx.Hash()))
	if receipt.Status != types.ReceiptStatusSuccessful {
		t.Errorf("a transaction of the test reverted: %.4x", data)
	}
	return receipt
}

func (c *Contracts) deploy(t testing.TB, code []byte, types string, args ...any) common.Address {
	return c.Transact(t, c.Admin, nil, graph.Wei{}, append(code, arguments(types, args...)...)).ContractAddress
}

// Call transacts with a contract's method, such as "approve(address,uint256)".
func (c *Contracts) Call(t testing.TB, from Wallet, contract common.Address, signature string, args ...any) {
	c.Transact(t, from, &contract, graph.Wei{}, pack(signature, args...))
}

// View returns the words of a view's result.
func (c *Contracts) View(t testing.TB, contract common.Address, signature string, args ...any) (words []common.Hash) {
	var result hexutil.Bytes
	c.anvil.Call(t, &result, "eth_call", map[string]any{"to": contract, "data": hexutil.Bytes(pack(signature, args...))}, "latest")
	for word := range slices.Chunk(result, common.HashLength) {
		words = append(words, common.Hash(word))
	}
	return words
}

// GiveEther sends a wallet some of the admin's.
func (c *Contracts) GiveEther(t testing.TB, to Wallet, amount graph.Wei) {
	c.Transact(t, c.Admin, new(to.Account()), amount, nil)
}

// SetGRT sets a wallet's balance of the token.
func (c *Contracts) SetGRT(t testing.TB, owner Wallet, amount graph.Wei) {
	c.Call(t, c.Admin, c.Token, "setBalance(address,uint256)", owner.Account(), amount.Big())
}

// GRTOf returns an address's balance of the token.
func (c *Contracts) GRTOf(t testing.TB, owner common.Address) graph.Wei {
	return graph.WeiFromBig(c.View(t, c.Token, "balanceOf(address)", owner)[0].Big())
}

// EscrowOf returns what a payer's account for an indexer holds, less what is thawing.
func (c *Contracts) EscrowOf(t testing.TB, payer Wallet, indexer graph.IndexerID) graph.Wei {
	return graph.WeiFromBig(c.View(t, c.Escrow, "getBalance(address,address,address)", payer.Account(), c.Collector, common.Address(indexer))[0].Big())
}

// Collect redeems a RAV, and returns whom the collector takes for its signer.
func (c *Contracts) Collect(t testing.TB, rav tap.SignedRAV) graph.Address {
	type voucher struct {
		Name0               [32]byte
		Name1, Name2, Name3 common.Address
		Name4               uint64
		Name5               *big.Int
		Name6               []byte
	}
	signed := struct {
		Name0 voucher
		Name1 []byte
	}{voucher{
		rav.Collection, common.Address(rav.Payer), common.Address(rav.ServiceProvider), common.Address(rav.DataService),
		rav.TimestampNs, rav.Value.Big(), rav.Metadata,
	}, rav.Signature[:]}
	c.Call(t, c.Admin, c.Collector, "collect(uint8,bytes)", uint8(0),
		arguments("("+signedRAV+",uint256,address)", signed, new(big.Int), common.Address{}))
	return graph.Address(c.View(t, c.Collector, "recoverRAVSigner("+signedRAV+")", signed)[0][12:])
}
