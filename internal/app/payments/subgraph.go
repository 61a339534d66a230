package payments

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/redact"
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
type networkSubgraph struct {
	client  *http.Client
	sources []source
}

type source struct {
	url   *url.URL
	token string
}

type allocationRow struct {
	ID        graph.AllocationID
	CreatedAt int64
	Indexer   struct{ ID graph.IndexerID }
}

func newNetworkSubgraph(network *config.Network) *networkSubgraph {
	n := &networkSubgraph{client: &http.Client{
		Timeout:       pageTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	for _, trusted := range network.TrustedIndexers {
		n.sources = append(n.sources, source{trusted.URL, trusted.Auth.Reveal()})
	}
	return n
}

func (n *networkSubgraph) ActiveIndexers(ctx context.Context) ([]graph.IndexerID, error) {
	indexers := map[graph.IndexerID]bool{}
	err := n.failOver(func(s source) error {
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
	err = n.failOver(func(s source) error {
		rows, err := n.page(ctx, s, "id_in: "+string(list))
		for _, row := range rows {
			found = append(found, escrow.Allocation{ID: row.ID, Indexer: row.Indexer.ID, Created: time.Unix(row.CreatedAt, 0)})
		}
		return err
	})
	return found, err
}

func (n *networkSubgraph) failOver(read func(source) error) (failures error) {
	for i, s := range n.sources {
		err := read(s)
		if err == nil {
			return nil
		}
		failures = errors.Join(failures, fmt.Errorf("trusted indexer %d: %w", i, redact.Error(err, s.url, s.token)))
	}
	return failures
}

func (n *networkSubgraph) page(ctx context.Context, s source, filter string) ([]allocationRow, error) {
	body, _ := json.Marshal(map[string]string{"query": fmt.Sprintf(allocationsQuery, pageSize, filter)}) // strings always encode
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	if s.token != "" {
		request.Header.Set("Authorization", "Bearer "+s.token)
	}
	response, err := n.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("status %d", response.StatusCode)
	}
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxPageBytes)); err != nil {
		return nil, err
	}
	return decodePage(body)
}

// decodePage takes a GraphQL reply, bare or in an indexer's envelope.
func decodePage(body []byte) ([]allocationRow, error) {
	var reply struct {
		GraphQLResponse string
		Data            struct{ Allocations []allocationRow }
		Errors          [1]struct{ Message string }
	}
	err := json.Unmarshal(body, &reply)
	if err == nil && reply.GraphQLResponse != "" {
		err = json.Unmarshal([]byte(reply.GraphQLResponse), &reply)
	}
	nameless := func(row allocationRow) bool { return row.Indexer.ID == graph.IndexerID{} }
	switch rows := reply.Data.Allocations; {
	case err != nil:
		return nil, fmt.Errorf("not a page of allocations: %w", err)
	case reply.Errors[0].Message != "":
		return nil, errors.New("GraphQL error: " + reply.Errors[0].Message)
	case rows == nil || slices.ContainsFunc(rows, nameless):
		return nil, errors.New("not a page of allocations")
	default:
		return rows, nil
	}
}
