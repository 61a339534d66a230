package realnode

import (
	"cmp"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/postgrestest"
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
	stack    *Stack
	network  *network
	database string
	config   string // the path of its file, which is tap-agent's too
}

// startService runs a service that is allocated to each variant, and takes the local network's signer.
func startService(t *testing.T, node *Node, variants ...Variant) *service {
	t.Helper()
	n := startNetwork(t, parties{payer, collector, subgraphService}, fixedEscrow(t))
	for _, variant := range variants {
		n.allocate(t, node.stack.Deployment(variant), allocationEpoch)
	}
	s := newService(t, node, n, "")
	s.start(t)
	return s
}

// newService prepares the database and the config. more holds further lines of TOML, with dotted keys.
func newService(t *testing.T, node *Node, n *network, more string) *service {
	t.Helper()
	binary := need(t, envService)
	s := &service{node.stack, n, node.stack.postgres.CreateDatabase(), filepath.Join(t.TempDir(), "config.toml")}
	dir := cmp.Or(os.Getenv(envMigrations), filepath.Join(filepath.Dir(binary), "..", "..", "migrations"))
	migrations, _ := filepath.Glob(filepath.Join(dir, "*.up.sql"))
	if len(migrations) == 0 {
		t.Fatalf("no migrations in %s: set %s", dir, envMigrations)
	}
	for _, file := range migrations {
		s.stack.postgres.Psql(s.database, "-f", file)
	}
	if err := os.WriteFile(s.config, fmt.Appendf(nil, `
		indexer = { indexer_address = %q, operator_mnemonic = %q }
		database.postgres_url = %q
		graph_node = { query_url = %q, status_url = %q }
		subgraphs.network.query_url = %q
		blockchain = { chain_id = %d, receipts_verifier_address_v2 = %q, subgraph_service_address = %q }
		service.host_and_port = %q
		service.ipfs_url = %q
		metrics.port = %d
		%s`,
		indexerAddress, mnemonic, postgrestest.URL(s.stack.postgres.Port(), s.database), node.URL, node.StatusURL, n.url,
		devnet.ChainID, n.collector, n.dataService, n.indexerHost, s.stack.ipfs.url, porttest.Reserve(t), more), 0o600); err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *service) start(t *testing.T) {
	t.Helper()
	await(t, proctest.Start(t, proctest.Command(need(t, envService), "--config", s.config), os.Kill), func() error {
		_, err := postQuery("http://"+s.network.indexerHost+"/status", "{ version { version } }")
		return err
	})
}

// need returns an environment variable, or skips the test.
func need(t *testing.T, name string) string {
	t.Helper()
	value := os.Getenv(name)
	if value == "" {
		t.Skipf("set %s to run this test", name)
	}
	return value
}

// settings returns those of a gateway that pays the service.
func (s *service) settings() settings {
	n := s.network
	return settings{
		"trusted_indexers":       []settings{{"url": n.url + trustedPath, "auth": "unchecked"}},
		"attestations":           settings{"chain_id": fmt.Sprint(devnet.ChainID), "dispute_manager": disputeManager},
		"receipts":               settings{"chain_id": devnet.ChainID, "payer": n.payer, "signer": devnet.SignerKey, "verifier": n.collector},
		"subgraph_service":       n.dataService,
		"exchange_rate_provider": 10.0,
		"query_fees_target":      40e-6,
	}
}

// allocationOf returns the address of the key that an indexer attests a deployment
// with: by BIP-39 and BIP-32, the one at m/epoch/each byte of Qm…/0.
func allocationOf(t *testing.T, id graph.DeploymentID, epoch byte) graph.AllocationID {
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
	for _, index := range slices.Concat([]byte{epoch}, []byte(id.String()), []byte{0}) {
		sum = digest(sum[32:], binary.BigEndian.AppendUint32(key.PubKey().SerializeCompressed(), uint32(index)))
		key.Key.Add(&secp256k1.PrivKeyFromBytes(sum[:32]).Key)
	}
	hash := graph.Keccak256(key.PubKey().SerializeUncompressed()[1:])
	return graph.AllocationID(hash[12:])
}
