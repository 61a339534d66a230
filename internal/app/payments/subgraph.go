package payments

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/peer"
	"graphgateway/tap/escrow"
)

const (
	pageSize     = 1000
	maxPages     = 1000 // the real network takes about 15
	maxPageBytes = 4 << 20
	pageTimeout  = 20 * time.Second

	allocationsQuery = `{ allocations(first: %d, orderBy: id, orderDirection: asc, where: {%s}) { id createdAt indexer { id } } }`
)

// networkSubgraph implements escrow.Network on the trusted indexers. Its pages
// need not be recent or of one block: they name indexers, and never a balance.
type networkSubgraph struct{ sources []peer.Peer }

type allocationRow struct {
	ID        graph.AllocationID
	CreatedAt int64
	Indexer   struct{ ID graph.IndexerID }
}

func newNetworkSubgraph(network *config.Network) *networkSubgraph {
	n, client := &networkSubgraph{}, &http.Client{
		Timeout:       pageTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	for _, trusted := range network.TrustedIndexers {
		n.sources = append(n.sources, peer.Peer{Client: client, URL: trusted.URL, Token: trusted.Auth.Reveal()})
	}
	return n
}

func (n *networkSubgraph) ActiveIndexers(ctx context.Context) ([]graph.IndexerID, error) {
	indexers := map[graph.IndexerID]bool{}
	err := n.failOver(func(s peer.Peer) error {
		after := ""
		for range maxPages {
			rows, err := n.page(ctx, s, fmt.Sprintf("id_gt: %q, status: Active, isLegacy: false", after))
			for _, row := range rows {
				indexers[row.Indexer.ID] = true
			}
			if err != nil || len(rows) < pageSize {
				return err
			}
			after = rows[len(rows)-1].ID.String()
		}
		return fmt.Errorf("more than %d pages", maxPages)
	})
	return slices.Collect(maps.Keys(indexers)), err
}

func (n *networkSubgraph) Allocations(ctx context.Context, ids []graph.AllocationID) (found []escrow.Allocation, err error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	err = n.failOver(func(s peer.Peer) error {
		rows, err := n.page(ctx, s, "id_in: "+string(list))
		for _, row := range rows {
			found = append(found, escrow.Allocation{ID: row.ID, Indexer: row.Indexer.ID, Created: time.Unix(row.CreatedAt, 0)})
		}
		return err
	})
	return found, err
}

func (n *networkSubgraph) failOver(read func(peer.Peer) error) (failures error) {
	for i, s := range n.sources {
		err := read(s)
		if err == nil {
			return nil
		}
		failures = errors.Join(failures, fmt.Errorf("trusted indexer %d: %s", i, s.Describe(err)))
	}
	return failures
}

func (n *networkSubgraph) page(ctx context.Context, s peer.Peer, filter string) ([]allocationRow, error) {
	var body bytes.Buffer
	if err := s.Read(ctx, fmt.Sprintf(allocationsQuery, pageSize, filter), maxPageBytes, &body); err != nil {
		return nil, err
	}
	return decodePage(body.Bytes())
}

func decodePage(body []byte) ([]allocationRow, error) {
	var data struct{ Allocations []allocationRow }
	if err := peer.DecodeAnswer(body, &data); err != nil {
		return nil, err
	}
	nameless := func(row allocationRow) bool { return row.Indexer.ID == graph.IndexerID{} }
	if data.Allocations == nil || slices.ContainsFunc(data.Allocations, nameless) {
		return nil, errors.New("not a page of allocations")
	}
	return data.Allocations, nil
}
