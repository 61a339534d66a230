package dispute

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"math/big"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/graph"
	"graphgateway/internal/lib/redact"
)

const rpcTimeout = 30 * time.Second

// abiJSON has what is used of the DisputeManager, and the token's approve.
//
//go:embed abi.json
var abiJSON string

var contractABI = sync.OnceValue(func() abi.ABI {
	parsed, err := abi.JSON(strings.NewReader(abiJSON))
	if err != nil {
		panic(err)
	}
	return parsed
})

// pack panics on arguments that do not fit the ABI, which no input can cause.
func pack(method string, args ...any) hexutil.Bytes {
	data, err := contractABI().Pack(method, args...)
	if err != nil {
		panic(err)
	}
	return data
}

// signed is an attestation as the contract takes it.
type signed struct {
	Request, Response, Deployment, R, S [32]byte
	V                                   uint8
}

// signed has v as 27 or 28, and of the signature's two forms the one with a low s.
func (c *claim) signed() signed {
	a := c.Attestation
	out := signed{a.RequestCID, a.ResponseCID, a.Deployment, a.R, a.S, a.Signature()[64]}
	s := new(big.Int).SetBytes(a.S[:])
	if mirrored := new(big.Int).Sub(crypto.S256().Params().N, s); mirrored.Cmp(s) < 0 {
		mirrored.FillBytes(out.S[:])
		out.V = 27 + 28 - out.V
	}
	return out
}

func (c *claim) packed() []byte {
	s := c.signed()
	return slices.Concat(s.Request[:], s.Response[:], s.Deployment[:], s.R[:], s.S[:], []byte{s.V})
}

func (c *claim) disputeID(fisherman graph.Address) graph.Hash {
	a := c.Attestation
	return graph.Keccak256(slices.Concat(a.RequestCID[:], a.ResponseCID[:], a.Deployment[:], c.Indexer[:], fisherman[:]))
}

// contract is a DisputeManager behind an RPC node. Its errors hold no part of the URL.
type contract struct {
	client  *ethclient.Client
	node    *url.URL
	address graph.Address
}

func dial(ctx context.Context, node *url.URL, address graph.Address) (*contract, error) {
	c := &contract{node: node, address: address}
	client, err := rpc.DialOptions(ctx, node.String(), rpc.WithHTTPClient(&http.Client{Timeout: rpcTimeout}))
	if err != nil {
		return nil, c.failed("connect", err)
	}
	c.client = ethclient.NewClient(client)
	return c, nil
}

func (c *contract) close() { c.client.Close() }

func (c *contract) failed(what string, err error) error {
	return fmt.Errorf("RPC node: %s: %w", what, redact.Error(err, c.node))
}

// refusal is the contract's no to one attestation.
type refusal string

func (r refusal) Error() string { return string(r) }

func refusalOf(method string, revert []byte) refusal {
	reason := fmt.Sprintf("error %#.4x", revert)
	for name, known := range contractABI().Errors {
		if bytes.HasPrefix(revert, known.ID[:4]) {
			reason = name
		}
	}
	meaning := map[string]string{
		"DisputeManagerIndexerNotFound":               ": the signer is no allocation of the SubgraphService, and may be a legacy one",
		"DisputeManagerNonMatchingSubgraphDeployment": ": the allocation is on another deployment",
	}[reason]
	return refusal(method + " reverts with " + reason + meaning)
}

// view calls a method that has one result. A revert with data is a refusal.
func view[T any](ctx context.Context, c *contract, method string, args ...any) (result T, err error) {
	// Nodes disagree on the name of the call's data.
	input := pack(method, args...).String()
	call := map[string]string{"to": c.address.String(), "data": input, "input": input}
	var output hexutil.Bytes
	err = c.client.Client().CallContext(ctx, &output, "eth_call", call, "latest")
	if revert, ok := ethclient.RevertErrorData(err); ok && len(revert) >= 4 {
		return result, refusalOf(method, revert)
	}
	if err != nil {
		return result, c.failed(method, err)
	}
	values, err := contractABI().Unpack(method, output)
	if err != nil {
		return result, fmt.Errorf("RPC node: %s has no DisputeManager: %s returns %d bytes that are not its result", c.address, method, len(output))
	}
	result, _ = values[0].(T) // the ABI fixes the type
	return result, nil
}
