package devnet

import (
	"fmt"

	"graphgateway/graph"
)

const (
	// APIKey is the one key of Config.
	APIKey = "deadbeefdeadbeefdeadbeefdeadbeef"
	// SignerKey signs the receipts that the indexers accept. It is public.
	SignerKey = "0xa35d53663e0114b72fce540467444ce9517744a5f9069e3e68dae2003a31a945"
	// ChainID is that of receipts and attestations.
	ChainID = 1337
	// ChainName is the chain that the subgraphs index.
	ChainName = "devnet"
	// StartBlock is every deployment's first block.
	StartBlock = 1000
)

// Contracts are the addresses that receipts and attestations name.
type Contracts struct {
	Collector, DisputeManager, SubgraphService, Payer, Signer graph.Address
}

func newContracts() Contracts {
	return Contracts{
		Collector:       deriveAddress("collector"),
		DisputeManager:  deriveAddress("dispute manager"),
		SubgraphService: deriveAddress("subgraph service"),
		Payer:           deriveAddress("payer"),
		Signer:          mustKey(SignerKey).Address(),
	}
}

// Contracts returns the network's addresses, which Config also holds.
func (n *Network) Contracts() Contracts { return n.contracts }

// Config returns a new copy of a gateway config for this network, in the types
// that encoding/json decodes to, apart from integers. The reference takes it too.
// Its budget is 0.0004 GRT a query, and without FixedPorts its ports are 0.
func (n *Network) Config() map[string]any {
	type object = map[string]any
	var trusted []any
	for _, indexer := range n.trusted {
		trusted = append(trusted, object{"url": indexer.URL(), "auth": indexer.Token()})
	}
	config := object{
		"api_keys":               []any{object{"key": APIKey, "user_address": deriveAddress("user").String(), "query_status": "ACTIVE"}},
		"attestations":           object{"chain_id": fmt.Sprint(ChainID), "dispute_manager": n.contracts.DisputeManager.String()},
		"exchange_rate_provider": 10.0,
		"graph_env_id":           "local",
		"host_api":               "127.0.0.1",
		"host_metrics":           "127.0.0.1",
		"log_json":               false,
		"min_graph_node_version": "0.36.0",
		"min_indexer_version":    "2.0.0",
		"payment_required":       true,
		"port_api":               0,
		"port_metrics":           0,
		"query_fees_target":      40e-6,
		"receipts": object{
			"chain_id": ChainID, "payer": n.contracts.Payer.String(), "signer": SignerKey, "verifier": n.contracts.Collector.String(),
		},
		"subgraph_service": n.contracts.SubgraphService.String(),
		"trusted_indexers": trusted,
	}
	if n.options.FixedPorts {
		config["port_api"], config["port_metrics"] = portAPI, portMetrics
	}
	if address := n.KafkaAddr(); address != "" {
		config["kafka"] = object{"bootstrap.servers": address}
	}
	return config
}

// derive makes the ids and keys that are the same on every start.
func derive(format string, args ...any) graph.Hash {
	return graph.Keccak256(fmt.Appendf([]byte("devnet "), format, args...))
}

func deriveAddress(name string) graph.Address {
	hash := derive("%s", name)
	return graph.Address(hash[12:])
}

// mustKey reads a key that is part of the program or derived from it.
func mustKey(text string) *graph.SigningKey {
	key, err := graph.ParseSigningKey(text)
	if err != nil {
		panic(err)
	}
	return key
}
