package anviltest

import (
	"os"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
)

// EnvDisputeManager names the real DisputeManager's artifact, which is GPL too. It is
// DisputeManager#DisputeManager.json in the same repository's
// packages/subgraph-service/ignition/deployments/subgraph-service-arbitrumOne/artifacts.
const EnvDisputeManager = "GATEWAY_TEST_DISPUTE_MANAGER"

// DeployDisputeManager puts the real contract at an address, or skips the test. It
// returns the contract of testdata/Indexers.sol, which holds allocations and stakes.
func (c *Contracts) DeployDisputeManager(t testing.TB, at common.Address, deposit graph.Wei, periodSeconds uint64) (indexers common.Address) {
	artifact := os.Getenv(EnvDisputeManager)
	if artifact == "" || c.controller == (common.Address{}) {
		t.Skipf("set %s and %s to run this test", EnvContracts, EnvDisputeManager)
	}
	indexers = c.deploy(t, standIn("Indexers_sol_Indexers"), "()")
	c.register(t, "Staking", indexers)
	// The constructor bars initializing its own storage. A copy of the code gets new storage, as a proxy does.
	code := must(c.Client.CodeAt(t.Context(), c.deploy(t, bytecode(artifact), "(address)", c.controller), nil))
	c.anvil.Call(t, nil, "anvil_setCode", at, hexutil.Bytes(code))
	c.Call(t, c.Admin, at, "initialize(address,address,uint64,uint256,uint32,uint32)",
		c.Admin.Account(), c.Admin.Account(), periodSeconds, deposit.Big(), uint32(500_000), uint32(100_000))
	c.Call(t, c.Admin, at, "setSubgraphService(address)", indexers)
	t.Logf("the real DisputeManager has %d bytes of code", len(code))
	return indexers
}
