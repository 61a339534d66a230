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

	allocationsQuery = `{ _meta { block { timestamp } } allocations(first: %d, orderBy: id, orderDirection: asc, where: {%s}) { id status createdAt indexer { id } } }`
)

// networkSubgraph implements escrow.Network on the trusted indexers. Its pages
// need not be of one block: they name indexers, and never a balance.
type networkSubgraph struct {
	sources []peer.Peer
	maxLag  time.Duration
	current *heartbeat // at the time of the block last read
}

type allocationRow struct {
	ID        graph.AllocationID
	Status    string
	CreatedAt int64
	Indexer   struct{ ID graph.IndexerID }
}

func newNetworkSubgraph(network *config.Network) *networkSubgraph {
	n, client := &networkSubgraph{maxLag: network.MaxLag, current: newHeartbeat()}, &http.Client{
		Timeout:       pageTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	for _, trusted := range network.TrustedIndexers {
		n.sources = append(n.sources, peer.Peer{Client: client, URL: trusted.URL, Token: trusted.Auth.Reveal()})
	}
	return n
}

func (n *networkSubgraph) ActiveIndexers(ctx context.Context) ([]graph.IndexerID, error) {
	rows, err := n.list(ctx, "status: Active, isLegacy: false")
	indexers := map[graph.IndexerID]bool{}
	for _, row := range rows {
		indexers[row.Indexer.ID] = true
	}
	return slices.Collect(maps.Keys(indexers)), err
}

func (n *networkSubgraph) Allocations(ctx context.Context, ids []graph.AllocationID) (found []escrow.Allocation, err error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	rows, err := n.list(ctx, "id_in: "+string(list))
	for _, row := range rows {
		found = append(found, escrow.Allocation{ID: row.ID, Indexer: row.Indexer.ID, Created: time.Unix(row.CreatedAt, 0), Open: row.Status == "Active"})
	}
	return found, err
}

// listing is what one trusted indexer has, as of a block's time.
type listing struct {
	rows []allocationRow
	asOf time.Time
}

// list takes the first source that is current. If none is, an old answer still
// names most indexers, so it takes the newest, and the input's age tells.
func (n *networkSubgraph) list(ctx context.Context, filter string) ([]allocationRow, error) {
	var newest *listing
	var failures error
	for i, source := range n.sources {
		found, err := readPages(ctx, source, filter)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("trusted indexer %d: %s", i, source.Describe(err)))
			continue
		}
		if newest == nil || found.asOf.After(newest.asOf) {
			newest = &found
		}
		if time.Since(found.asOf) <= n.maxLag {
			break
		}
	}
	if newest == nil {
		return nil, failures
	}
	n.current.set(newest.asOf)
	return newest.rows, nil
}

func readPages(ctx context.Context, source peer.Peer, filter string) (all listing, err error) {
	after := ""
	for range maxPages {
		var body bytes.Buffer
		if err := source.Read(ctx, fmt.Sprintf(allocationsQuery, pageSize, fmt.Sprintf("id_gt: %q, %s", after, filter)), maxPageBytes, &body); err != nil {
			return all, err
		}
		page, err := decodePage(body.Bytes())
		if all.rows, all.asOf = append(all.rows, page.rows...), page.asOf; err != nil || len(page.rows) < pageSize {
			return all, err
		}
		after = page.rows[len(page.rows)-1].ID.String()
	}
	return all, fmt.Errorf("more than %d pages", maxPages)
}

// decodePage dates a block without a timestamp at 1970, so that any other source is preferred.
func decodePage(body []byte) (listing, error) {
	var data struct {
		Meta        peer.Meta `json:"_meta"`
		Allocations []allocationRow
	}
	if err := peer.DecodeAnswer(body, &data); err != nil {
		return listing{}, err
	}
	nameless := func(row allocationRow) bool { return row.Indexer.ID == graph.IndexerID{} }
	if data.Allocations == nil || slices.ContainsFunc(data.Allocations, nameless) {
		return listing{}, errors.New("not a page of allocations")
	}
	seconds, _ := data.Meta.Block.Timestamp.Uint()
	return listing{data.Allocations, time.Unix(int64(min(seconds, uint64(time.Now().Unix()))), 0)}, nil
}
