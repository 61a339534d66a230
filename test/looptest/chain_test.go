package looptest

import (
	"crypto/ecdsa"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/anviltest"
	"graphgateway/tap"
)

const (
	thawSeconds = 3600
	signedRAV   = "((bytes32,address,address,address,uint64,uint128,bytes),bytes)"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func grt(amount float64) graph.Wei { return graph.WeiFromGRT(amount) }

type wallet struct {
	*graph.SigningKey
	private *ecdsa.PrivateKey
	address common.Address
	hex     string
}

func newWallet() wallet {
	private := must(crypto.GenerateKey())
	hex := hexutil.Encode(crypto.FromECDSA(private))
	return wallet{must(graph.ParseSigningKey(hex)), private, crypto.PubkeyToAddress(private.PublicKey), hex}
}

// chain is an anvil with the contracts on it. It mines only when told.
type chain struct {
	*ethclient.Client
	t                        *testing.T
	anvil                    *anviltest.Anvil
	admin                    wallet // deploys, funds, and collects as the data service
	token, escrow, collector common.Address
}

func newChain(t *testing.T) *chain {
	anvil := anviltest.Start(t, anviltest.Path(t), "--chain-id", strconv.Itoa(devnet.ChainID))
	c := &chain{Client: ethclient.NewClient(anvil.RPC), t: t, anvil: anvil, admin: newWallet()}
	anvil.Call(t, nil, "anvil_setBalance", c.admin.address, (*hexutil.Big)(grt(1e6).Big()))

	own := func(name string) []byte {
		return common.FromHex(string(must(os.ReadFile("testdata/Payments_sol_" + name + ".bin"))))
	}
	c.token = c.deploy(own("Token"), "()")
	if artifacts := os.Getenv("GATEWAY_TEST_CONTRACTS"); artifacts != "" {
		c.deployReal(artifacts)
	} else {
		c.escrow = c.deploy(own("Escrow"), "(address,uint256)", c.token, big.NewInt(thawSeconds))
		c.collector = c.deploy(own("Collector"), "(address)", c.escrow)
	}
	return c
}

func (c *chain) deployReal(artifacts string) {
	code := func(name string) []byte {
		var artifact struct{ Bytecode hexutil.Bytes }
		must(0, json.Unmarshal(must(os.ReadFile(filepath.Join(artifacts, name+".json"))), &artifact))
		return artifact.Bytecode
	}
	controller := c.deploy(code("ControllerDeployer#Controller"), "()")
	register := func(name string, address common.Address) {
		c.call(c.admin, controller, "setContractProxy(bytes32,address)", crypto.Keccak256Hash([]byte(name)), address)
	}
	c.call(c.admin, controller, "setPaused(bool)", false)
	for name := range strings.FieldsSeq("GraphToken Staking GraphPayments PaymentsEscrow EpochManager RewardsManager GraphTokenGateway GraphProxyAdmin Curation") {
		register(name, c.token)
	}
	c.escrow = c.deploy(code("PaymentsEscrow#PaymentsEscrow"), "(address,uint256)", controller, big.NewInt(thawSeconds))
	register("PaymentsEscrow", c.escrow)
	c.collector = c.deploy(code("GraphTallyCollector#GraphTallyCollector"), "(string,string,address,uint256)",
		"GraphTallyCollector", "1", controller, big.NewInt(thawSeconds))
	c.t.Logf("the real escrow and collector have %d and %d bytes of code",
		len(must(c.CodeAt(c.t.Context(), c.escrow, nil))), len(must(c.CodeAt(c.t.Context(), c.collector, nil))))
}

// pack encodes a call from its signature. A tuple's fields are Name0, Name1 and so on.
func pack(signature string, args ...any) []byte {
	selector := must(abi.ParseSelector(signature))
	var parsed abi.ABI
	must(0, parsed.UnmarshalJSON(must(json.Marshal([]abi.SelectorMarshaling{selector}))))
	return must(parsed.Pack(selector.Name, args...))
}

func arguments(types string, args ...any) []byte { return pack("f"+types, args...)[4:] }

func (c *chain) transact(from wallet, to *common.Address, value graph.Wei, data []byte) *types.Receipt {
	ctx := c.t.Context()
	tx := types.MustSignNewTx(from.private, types.LatestSignerForChainID(big.NewInt(devnet.ChainID)), &types.DynamicFeeTx{
		Nonce: must(c.NonceAt(ctx, from.address, nil)), To: to, Value: value.Big(), Data: data,
		Gas:       must(c.EstimateGas(ctx, ethereum.CallMsg{From: from.address, To: to, Value: value.Big(), Data: data})),
		GasTipCap: big.NewInt(1e9), GasFeeCap: big.NewInt(1e10),
	})
	must(0, c.SendTransaction(ctx, tx))
	c.mine()
	receipt := must(c.TransactionReceipt(ctx, tx.Hash()))
	if receipt.Status != types.ReceiptStatusSuccessful {
		c.t.Errorf("a transaction of the test reverted: %.4x", data)
	}
	return receipt
}

func (c *chain) deploy(code []byte, types string, args ...any) common.Address {
	return c.transact(c.admin, nil, graph.Wei{}, append(code, arguments(types, args...)...)).ContractAddress
}

func (c *chain) call(from wallet, contract common.Address, signature string, args ...any) {
	c.transact(from, &contract, graph.Wei{}, pack(signature, args...))
}

// view returns the first word of a view's result.
func (c *chain) view(contract common.Address, signature string, args ...any) common.Hash {
	return common.Hash(must(c.CallContract(c.t.Context(), ethereum.CallMsg{To: &contract, Data: pack(signature, args...)}, nil)))
}

func (c *chain) giveEther(to wallet, amount graph.Wei) {
	c.transact(c.admin, &to.address, amount, nil)
}

// mine adds a block with whatever is in the pool.
func (c *chain) mine() { c.anvil.Call(c.t, nil, "evm_mine") }

func (c *chain) skip(d time.Duration) {
	c.anvil.Call(c.t, nil, "evm_increaseTime", int(d.Seconds()))
	c.mine()
}

func (c *chain) setGRT(owner wallet, amount graph.Wei) {
	c.call(c.admin, c.token, "setBalance(address,uint256)", owner.address, amount.Big())
}

func (c *chain) grtOf(owner common.Address) graph.Wei {
	return graph.WeiFromBig(c.view(c.token, "balanceOf(address)", owner).Big())
}

func (c *chain) escrowOf(payer wallet, indexer graph.IndexerID) graph.Wei {
	return graph.WeiFromBig(c.view(c.escrow, "getBalance(address,address,address)", payer.address, c.collector, common.Address(indexer)).Big())
}

func (c *chain) transactionsOf(from wallet) uint64 {
	return must(c.NonceAt(c.t.Context(), from.address, nil))
}

// collect redeems a RAV, and returns whom the collector takes for its signer.
func (c *chain) collect(rav tap.SignedRAV) graph.Address {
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
	c.call(c.admin, c.collector, "collect(uint8,bytes)", uint8(0),
		arguments("("+signedRAV+",uint256,address)", signed, new(big.Int), common.Address{}))
	return graph.Address(c.view(c.collector, "recoverRAVSigner("+signedRAV+")", signed).Bytes()[12:])
}
