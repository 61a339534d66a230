package looptest

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/evidencetest"
	"graphgateway/internal/testkit/gatewaytest"
)

// court is the real DisputeManager where the config expects it, and a funded fisherman.
type court struct {
	*solo
	manager, indexers common.Address
	fisherman         wallet
}

func newCourt(t *testing.T) *court {
	c, network := &court{solo: newSolo(newChain(t)), fisherman: newWallet()}, gatewaytest.Network(t, devnet.Options{NoKafka: true})
	c.manager = common.Address(network.Contracts().DisputeManager)
	c.indexers = c.contracts.DeployDisputeManager(t, c.manager, grt(12_000), 86_400)
	c.configure(network.Config(), c.payer, nil)
	c.giveEther(c.fisherman, grt(1))
	c.setGRT(c.fisherman, grt(100_000))
	return c
}

// record is of three staked indexers, of which the first answers wrong.
func (c *court) record(request string) *evidence.Record {
	domain := graph.NewAttestationDomain(devnet.ChainID, graph.Address(c.manager))
	r := evidencetest.Record(c.t, domain, request, evidencetest.Wrong, evidencetest.Right, evidencetest.Right)
	for _, a := range r.Answers {
		c.allocate(a, a.Indexer, r.Deployment)
		c.stake(a.Indexer, grt(100_000))
	}
	return r
}

func (c *court) allocate(a evidence.Answer, indexer graph.IndexerID, deployment graph.DeploymentID) {
	c.call(c.admin, c.indexers, "allocate(address,address,bytes32)", common.Address(a.Allocation), common.Address(indexer), [32]byte(deployment))
}

func (c *court) stake(indexer graph.IndexerID, tokens graph.Wei) {
	c.call(c.admin, c.indexers, "setStake(address,uint256)", common.Address(indexer), tokens.Big())
}

// examine keeps a record, and runs the built command on it.
func (c *court) examine(r *evidence.Record) (string, error) {
	evidence.NewStore(evidence.Options{
		DataDir: filepath.Join(filepath.Dir(c.config), "data"), ChainID: devnet.ChainID, DisputeManager: graph.Address(c.manager),
	}).Keep(r)
	process := c.command("dispute", r.ID().String(), "--rpc", c.anvil.URL, "--fisherman", c.fisherman.address.Hex())
	err := process.Wait(c.t)
	return process.Log(), err
}

// file sends the printed approval and call, and expects a dispute against each indexer.
func (c *court) file(output, method string, against ...evidence.Answer) {
	t := c.t
	t.Helper()
	approvals, calls := evidencetest.Calls(output, "approve"), evidencetest.Calls(output, method)
	if len(approvals) != 1 || len(calls) != 1 || len(calls[0].IDs) != len(against) {
		t.Fatalf("want one approval and one %s:\n%s", method, output)
	}
	before := c.grtOf(c.fisherman.address)
	c.transact(c.fisherman, &approvals[0].To, graph.Wei{}, approvals[0].Data)
	logs := c.transact(c.fisherman, &calls[0].To, graph.Wei{}, calls[0].Data).Logs
	created := crypto.Keccak256Hash([]byte("QueryDisputeCreated(bytes32,address,address,uint256,bytes32,bytes,uint256,uint256)"))
	for i, a := range against {
		want := []common.Hash{created, calls[0].IDs[i], common.BytesToHash(a.Indexer[:]), common.BytesToHash(c.fisherman.address[:])}
		if !slices.Equal(logs[i].Topics, want) {
			t.Errorf("event %d has topics %v, want %v", i, logs[i].Topics, want)
		}
		const statusWord, pending = 5, 4
		if status := c.contracts.View(t, c.manager, "disputes(bytes32)", calls[0].IDs[i])[statusWord].Big(); status.Int64() != pending {
			t.Errorf("dispute %d has status %v", i, status)
		}
	}
	if len(against) == 2 && !slices.Equal(logs[2].Topics[1:], calls[0].IDs) {
		t.Errorf("the disputes are linked as %v", logs[2].Topics)
	}
	if paid := before.Sub(c.grtOf(c.fisherman.address)); paid != grt(12_000) {
		t.Errorf("the fisherman paid %s wei", paid)
	}
}

func (c *court) wantRefused(r *evidence.Record, reason string) {
	c.t.Helper()
	output, err := c.examine(r)
	if wantLines(c.t, output, `FAIL +answer 1 \(blamed\): .*`+reason, `This record supports no dispute`); err == nil {
		c.t.Errorf("the command succeeded:\n%s", output)
	}
}

func TestTheRealDisputeManagerTakesThePrintedCalldata(t *testing.T) {
	t.Parallel()
	c := newCourt(t)
	for i, respell := range []func(*graph.Attestation){
		func(*graph.Attestation) {}, // v is 0 or 1
		func(a *graph.Attestation) { a.V += 27 },
		evidencetest.Mirror,
		func(a *graph.Attestation) { evidencetest.Mirror(a); a.V += 35 + 2*devnet.ChainID },
	} {
		// Each request has other hashes, and so other dispute ids.
		r := c.record(evidencetest.Request + string(bytes.Repeat([]byte(" "), i)))
		for _, a := range r.Answers {
			respell(a.Attestation)
		}
		output, err := c.examine(r)
		if wantLines(t, output, `ok +contract: the deposit is 12000 GRT`, `ok +contract: answer 1 \(blamed\) and answer 2 conflict`); err != nil {
			t.Fatalf("%v:\n%s", err, output)
		}
		c.file(output, "createQueryDisputeConflict", r.Answers[:2]...)
		c.wantRefused(r, "DisputeManagerDisputeAlreadyCreated")
		again := evidencetest.Calls(output, "createQueryDispute")[0]
		c.call(c.fisherman, c.token, "approve(address,uint256)", c.manager, grt(12_000).Big())
		_, err = c.CallContract(t.Context(), ethereum.CallMsg{From: c.fisherman.address, To: &again.To, Data: again.Data}, nil)
		if revert, _ := ethclient.RevertErrorData(err); !bytes.HasPrefix(revert, crypto.Keccak256([]byte("DisputeManagerDisputeAlreadyCreated(bytes32)"))[:4]) {
			t.Errorf("filing it again: %v", err)
		}
	}

	r := c.record(" " + evidencetest.Request)
	r.Answers[1].Attestation, r.Answers[2].Attestation = nil, nil
	evidencetest.Mirror(r.Answers[0].Attestation)
	output, _ := c.examine(r)
	c.file(output, "createQueryDispute", r.Answers[0])
}

func TestTheRealDisputeManagersRefusalsAreNamed(t *testing.T) {
	t.Parallel()
	c := newCourt(t)
	r := c.record(evidencetest.Request)
	blamed := r.Answers[0]
	c.allocate(blamed, graph.IndexerID{}, graph.DeploymentID{})
	c.wantRefused(r, "DisputeManagerIndexerNotFound")
	c.allocate(blamed, blamed.Indexer, graph.DeploymentID{1})
	c.wantRefused(r, "DisputeManagerNonMatchingSubgraphDeployment")
	c.allocate(blamed, graph.IndexerID{9}, r.Deployment)
	c.wantRefused(r, "its allocation belongs to 0x09")
	c.allocate(blamed, blamed.Indexer, r.Deployment)
	c.stake(blamed.Indexer, graph.Wei{})
	c.wantRefused(r, "DisputeManagerZeroTokens")

	// A witness that would make the call revert gives way to the next.
	c.stake(blamed.Indexer, grt(1))
	c.stake(r.Answers[1].Indexer, graph.Wei{})
	output, _ := c.examine(r)
	c.file(output, "createQueryDisputeConflict", blamed, r.Answers[2])
}
