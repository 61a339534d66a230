package devpanel

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

const (
	query = "{\n  _meta { block { number } }\n  tokens(first: 3) {\n    symbol\n    txCount\n  }\n}"

	queryEvery   = 250 * time.Millisecond
	maxInFlight  = 32
	keptOutcomes = 120
)

// outcome is what became of one background query.
type outcome struct {
	Indexer *graph.IndexerID `json:"indexer"` // nil if nobody answered
	TookMs  float64          `json:"took_ms"`
}

// Run sends queries, while they are switched on, until ctx ends.
func (p *Panel) Run(ctx context.Context) error {
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	var queries errgroup.Group
	queries.SetLimit(maxInFlight)
	ticker := time.NewTicker(queryEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return queries.Wait()
		case <-ticker.C:
		}
		p.mu.Lock()
		on := p.traffic
		p.mu.Unlock()
		if on {
			queries.TryGo(func() error {
				started := time.Now()
				indexer := p.ask(ctx, client)
				p.note(outcome{indexer, time.Since(started).Seconds() * 1000})
				return nil
			})
		}
	}
}

// ask queries the gateway as any client does, and returns who answered, or nil.
func (p *Panel) ask(ctx context.Context, client *http.Client) *graph.IndexerID {
	body, _ := json.Marshal(map[string]string{"query": query}) // strings always marshal
	request, err := http.NewRequestWithContext(ctx, http.MethodPost,
		p.gatewayURL+"/api/subgraphs/id/"+p.network.Subgraph().String(), bytes.NewReader(body))
	if err != nil {
		return nil
	}
	request.Header.Set("Authorization", "Bearer "+devnet.APIKey)
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // only so that the connection is used again
	indexer, err := graph.ParseIndexerID(response.Header.Get("Graph-Indexer"))
	if err != nil {
		return nil
	}
	return &indexer
}

func (p *Panel) note(o outcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.recent) == keptOutcomes {
		p.recent = slices.Delete(p.recent, 0, 1)
	}
	p.recent = append(p.recent, o)
}
