package devnet

import (
	"fmt"
	"net/http"
	"slices"

	"graphgateway/graph"
)

// Topology is filler beside the token-and-swap subgraph, to give the network a
// size. Deployments are dealt out to subgraphs as versions, or unpublished if
// there are no subgraphs. Pairs are allocations, three to a deployment where the
// numbers allow, newest versions first. Each is served like any other.
type Topology struct {
	Subgraphs, Deployments, Pairs, Indexers int
}

const fillerReceiptLogSize = 64

type filler struct {
	indexers  []*Indexer
	subgraphs []graph.SubgraphID // those with an allocation
}

// FillerSubgraphs returns the filler subgraphs that can be queried.
func (n *Network) FillerSubgraphs() []graph.SubgraphID { return slices.Clone(n.filler.subgraphs) }

// FillerIndexers returns the filler's indexers. They share a listener, so
// FaultDown only cuts their connections.
func (n *Network) FillerIndexers() []*Indexer { return slices.Clone(n.filler.indexers) }

func (t Topology) check() error {
	switch {
	case min(t.Subgraphs, t.Deployments, t.Pairs, t.Indexers) < 0:
		return fmt.Errorf("topology %+v has a negative count", t)
	case t.Deployments < t.Subgraphs:
		return fmt.Errorf("topology %+v has fewer deployments than subgraphs", t)
	case t.Pairs > t.Deployments*t.Indexers:
		return fmt.Errorf("topology %+v has more pairs than deployments times indexers", t)
	default:
		return nil
	}
}

func (n *Network) startFiller() error {
	size := n.options.Topology
	if err := size.check(); err != nil || size == (Topology{}) {
		return err
	}
	port, err := n.listen(portFiller)
	if err != nil {
		return err
	}
	routes := http.NewServeMux()
	for index := range size.Indexers {
		spec := IndexerSpec{Name: fmt.Sprintf("filler-%d", index), StakeGRT: 1_000_000, CostModel: flatPrice("0.00002")}
		indexer := n.newIndexer(spec, urlOf(port)+spec.Name+"/", fillerReceiptLogSize)
		n.filler.indexers = append(n.filler.indexers, indexer)
		routes.Handle("/"+spec.Name+"/", http.StripPrefix("/"+spec.Name, indexer))
	}
	n.registry.change(func() { n.filler.register(n.registry, size) })
	n.serve(port, routes)
	return nil
}

func (f *filler) register(r *registry, size Topology) {
	r.indexers = append(r.indexers, f.indexers...)
	subgraphs := make([]*subgraph, max(size.Subgraphs, 1))
	for i := range size.Subgraphs {
		subgraphs[i] = r.addSubgraph()
	}
	deployments := make([]*deployment, size.Deployments)
	for i := range deployments {
		deployments[i] = r.addDeployment(subgraphs[i%len(subgraphs)], 0)
	}
	for pair := range size.Pairs {
		each := max(min(3, size.Indexers), (size.Pairs+size.Deployments-1)/size.Deployments)
		r.addAllocation(f.indexers[pair%size.Indexers], deployments[size.Deployments-1-pair/each], 0)
	}
	for _, s := range subgraphs[:size.Subgraphs] {
		if len(s.versions[len(s.versions)-1].allocations) > 0 {
			f.subgraphs = append(f.subgraphs, s.id)
		}
	}
}
