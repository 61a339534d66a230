package realnode

import (
	"cmp"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha512"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
)

const (
	envService    = "GATEWAY_TEST_INDEXER_SERVICE"
	envMigrations = "GATEWAY_TEST_INDEXER_MIGRATIONS" // by default those of the checkout that holds the binary

	mnemonic        = "test test test test test test test test test test test junk" // anvil's, which is public
	allocationEpoch = 1

	indexerAddress  = "0x1111111111111111111111111111111111111111"
	payer           = "0x2222222222222222222222222222222222222222"
	collector       = "0x3333333333333333333333333333333333333333"
	subgraphService = "0x4444444444444444444444444444444444444444"
	disputeManager  = "0x5555555555555555555555555555555555555555"
)

// service is a real indexer-service, with a stand-in for the network subgraph.
type service struct {
	stack           *Stack
	database        string
	networkSubgraph string
}

func startService(t *testing.T, node *Node, variants ...Variant) *service {
	t.Helper()
	binary := os.Getenv(envService)
	if binary == "" {
		t.Skipf("set %s to run this test", envService)
	}
	s, port := node.stack, porttest.Reserve(t)
	network := httptest.NewServer(networkSubgraph(t, s, "http://"+loopback(port)+"/", variants))
	t.Cleanup(network.Close)

	database := s.postgres.createDatabase()
	dir := cmp.Or(os.Getenv(envMigrations), filepath.Join(filepath.Dir(binary), "..", "..", "migrations"))
	migrations, _ := filepath.Glob(filepath.Join(dir, "*.up.sql"))
	if len(migrations) == 0 {
		t.Fatalf("no migrations in %s: set %s", dir, envMigrations)
	}
	for _, file := range migrations {
		s.postgres.psql(database, "-f", file)
	}

	config := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(config, fmt.Appendf(nil, `
		indexer = { indexer_address = %q, operator_mnemonic = %q }
		database.postgres_url = %q
		graph_node = { query_url = %q, status_url = %q }
		subgraphs.network.query_url = %q
		blockchain = { chain_id = %d, receipts_verifier_address_v2 = %q, subgraph_service_address = %q }
		service = { host_and_port = %q, ipfs_url = %q }
		metrics.port = %d`,
		indexerAddress, mnemonic, postgresURL(s.postgres.port, database), node.URL, node.StatusURL, network.URL,
		devnet.ChainID, collector, subgraphService, loopback(port), s.ipfs.url, porttest.Reserve(t)), 0o600); err != nil {
		t.Fatal(err)
	}
	await(t, proctest.Start(t, proctest.Command(binary, "--config", config), os.Kill), func() error {
		_, err := postQuery("http://"+loopback(port)+"/status", "{ version { version } }")
		return err
	})
	return &service{s, database, network.URL}
}

// settings returns those of a gateway that pays the service.
func (s *service) settings() settings {
	return settings{
		"trusted_indexers":       []settings{{"url": s.networkSubgraph + "/trusted", "auth": "unchecked"}},
		"attestations":           settings{"chain_id": fmt.Sprint(devnet.ChainID), "dispute_manager": disputeManager},
		"receipts":               settings{"chain_id": devnet.ChainID, "payer": payer, "signer": devnet.SignerKey, "verifier": collector},
		"subgraph_service":       subgraphService,
		"exchange_rate_provider": 10.0,
		"query_fees_target":      40e-6,
	}
}

// networkSubgraph answers every query with all that the gateway and the service
// ask for: one indexer, allocated to each variant, and the payer's escrow.
// Under /trusted it answers in indexer-service's envelope.
func networkSubgraph(t *testing.T, s *Stack, indexerURL string, variants []Variant) http.HandlerFunc {
	type object = map[string]any
	const grt, someHash = "000000000000000000", "0x6666666666666666666666666666666666666666666666666666666666666666"
	var subgraphs, allocations []object
	for _, variant := range variants {
		id := s.Deployment(variant)
		deployment := object{"id": graph.Hash(id), "ipfsHash": id, "deniedAt": 0, "manifest": object{"network": "devnet", "startBlock": fmt.Sprint(StartBlock)}}
		subgraphs = append(subgraphs, object{"id": graph.SubgraphID(id), "versions": []object{{"version": 0, "subgraphDeployment": deployment}}})
		allocations = append(allocations, object{
			"id": allocationOf(t, id).String(), "isLegacy": false, "allocatedTokens": "10000" + grt, "subgraphDeployment": deployment,
			"createdAtEpoch": allocationEpoch, "createdAtBlockHash": someHash,
			"indexer": object{"id": indexerAddress, "url": indexerURL, "stakedTokens": "1000000" + grt},
		})
	}
	slices.SortFunc(allocations, func(a, b object) int { return cmp.Compare(a["id"].(string), b["id"].(string)) })
	signer, err := graph.ParseSigningKey(devnet.SignerKey)
	if err != nil {
		t.Fatal(err)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		meta := object{"block": object{"number": 1, "hash": someHash, "timestamp": time.Now().Unix()}}
		body, _ := json.Marshal(object{"data": object{
			"_meta": meta, "meta": meta, "subgraphs": subgraphs, "allocations": allocations,
			"graphNetwork": object{"disputeManager": disputeManager},
			"paymentsEscrowAccounts": []object{{
				"id": "0x01", "balance": "100" + grt, "totalAmountThawing": "0",
				"payer": object{"id": payer, "signers": []object{{"id": signer.Address()}}},
			}},
		}})
		if r.URL.Path == "/trusted" {
			body, _ = json.Marshal(object{"graphQLResponse": string(body)})
		}
		_, _ = w.Write(body)
	}
}

// allocationOf returns the address of the key that an indexer attests a deployment
// with: by BIP-39 and BIP-32, the one at m/epoch/each byte of Qm…/0.
func allocationOf(t *testing.T, id graph.DeploymentID) graph.AllocationID {
	t.Helper()
	digest := func(key, data []byte) []byte {
		mac := hmac.New(sha512.New, key)
		mac.Write(data)
		return mac.Sum(nil)
	}
	seed, err := pbkdf2.Key(sha512.New, mnemonic, []byte("mnemonic"), 2048, 64)
	if err != nil {
		t.Fatal(err)
	}
	sum := digest([]byte("Bitcoin seed"), seed)
	key := secp256k1.PrivKeyFromBytes(sum[:32])
	for _, index := range slices.Concat([]byte{allocationEpoch}, []byte(id.String()), []byte{0}) {
		sum = digest(sum[32:], binary.BigEndian.AppendUint32(key.PubKey().SerializeCompressed(), uint32(index)))
		key.Key.Add(&secp256k1.PrivKeyFromBytes(sum[:32]).Key)
	}
	hash := graph.Keccak256(key.PubKey().SerializeUncompressed()[1:])
	return graph.AllocationID(hash[12:])
}
