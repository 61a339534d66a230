package devnet

import (
	"graphgateway/graph"
	"graphgateway/tap"
)

// SetPayment makes the indexers and Config name a payer, collector and data
// service that exist on some chain. Call it before anything else uses the network.
func (n *Network) SetPayment(payer, collector, dataService graph.Address) {
	n.contracts.Payer, n.contracts.Collector, n.contracts.SubgraphService = payer, collector, dataService
	n.receipts = tap.NewDomain(ChainID, collector)
}
