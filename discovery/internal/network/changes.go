package network

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
)

const (
	indexersField  = `indexers(block: $block, first: %d, orderBy: id, orderDirection: asc, where: {id_gt: %q%s}) { id url stakedTokens }`
	manifestsField = `subgraphDeploymentManifests(block: $block, first: %d, orderBy: id, orderDirection: asc, where: {id_gt: %q%s}) { id }`
)

// changes reads the rows that were written from a block on. The filter sees no deletion,
// but the network subgraph only marks rows as inactive or closed.
func (r *reading) changes(ctx context.Context, from uint64) error {
	changed := fmt.Sprintf(", _change_block: {number_gte: %d}", from)
	if err := r.sample(ctx); err != nil { // a source that has lost its data has no changes either
		return err
	}
	if err := r.allocations(ctx, changed); err != nil {
		return err
	}
	if err := r.subgraphs(ctx, changed); err != nil {
		return err
	}
	err := r.eachPage(func(after string) (*networkPage, error) {
		return r.query(ctx, fmt.Sprintf(indexersField, PageSize, after, changed))
	}, func(page *networkPage) error {
		for i := range page.indexers {
			r.registration(&page.indexers[i])
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.lateManifests(ctx, changed)
}

// lateManifests reads the rows that refer to new manifests. Those come from IPFS, often
// after the rows, which were then of no use and have not been written since.
func (r *reading) lateManifests(ctx context.Context, changed string) error {
	var deployments []string
	err := r.eachPage(func(after string) (*networkPage, error) {
		return r.query(ctx, fmt.Sprintf(manifestsField, PageSize, after, changed))
	}, func(page *networkPage) error {
		for _, name := range page.manifests {
			if id, err := graph.ParseDeploymentID(string(name)); err == nil {
				deployments = append(deployments, graph.Hash(id).String())
			}
		}
		return nil
	})
	for some := range slices.Chunk(deployments, PageSize) {
		among := `subgraphDeployment_in: ["` + strings.Join(some, `", "`) + `"]`
		if err == nil {
			err = r.subgraphs(ctx, ", versions_: {"+among+"}")
		}
		if err == nil {
			err = r.allocations(ctx, activeAllocations+", "+among)
		}
	}
	return err
}

func (r *reading) result(whole bool) *topology.Update {
	return &topology.Update{Topology: r.topology, Whole: whole, Retired: r.retired, Closed: r.closed} // which lets go of the buffers
}
