package discovery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Masterminds/semver/v3"
)

const (
	// statusBatch keeps a request under the 4096 bytes that some indexers allow.
	statusBatch    = 70
	maxStatusReply = 256 << 10
	// statusSplits isolates about nine rows that graph-node cannot answer.
	statusSplits = 64
)

// status is how much an indexer has said about its progress on a deployment.
type status uint8

const (
	unasked  status = iota // in a report: no answer, so the last one stands
	unlisted               // it answered without a usable row
	reported
)

type progress struct {
	status           status
	health           Health
	earliest, latest uint64
	head             uint64 // the chain's, as this indexer sees it
	at               time.Time
}

type statusRow struct {
	Subgraph, Health string
	Paused           json.RawMessage
	Chains           [1]struct{ ChainHeadBlock, LatestBlock, EarliestBlock struct{ Number digits } }
}

func (p *probe) readProgress(ctx context.Context) error {
	p.progress = make([]progress, len(p.offer.pairs))
	selection := "subgraph health chains{network chainHeadBlock{number} latestBlock{number} earliestBlock{number}}"
	if !below(p.graphNode, semver.New(0, 33, 0, "", "")) {
		selection += " paused"
	}
	var splits atomic.Int64
	splits.Store(statusSplits)
	err := inParallel(ctx, len(p.progress), statusBatch, func(b batch) error {
		return bisect(b, &splits, func(b batch) error { return p.readStatuses(ctx, b, selection) })
	})
	if err != nil {
		return fmt.Errorf("/status: %w", err)
	}
	return nil
}

func (p *probe) readStatuses(ctx context.Context, b batch, selection string) error {
	list, positions := p.ids(b)
	query := rowQuery{"status", "indexingStatuses", "subgraphs:" + list, selection, maxSmallReply, &meter{left: maxStatusReply}}
	err := queryRows(ctx, p, query, func(row *statusRow) {
		if i, asked := positions[row.Subgraph]; asked && p.progress[i].status != reported {
			p.progress[i] = row.progress(time.Now())
		}
	})
	for i := b.start; i < b.end && err == nil; i++ {
		p.progress[i].status = max(p.progress[i].status, unlisted)
	}
	return err
}

func (row *statusRow) progress(now time.Time) progress {
	found := progress{status: unlisted}
	switch paused := string(row.Paused); {
	case row.Health == "failed":
		found.health = Failed
	case paused == "true", paused == "null": // null: assigned to no node
		found.health = Paused
	}
	chain := row.Chains[0]
	latest, hasLatest := chain.LatestBlock.Number.uint()
	earliest, hasEarliest := chain.EarliestBlock.Number.uint()
	if !hasLatest || !hasEarliest && chain.EarliestBlock.Number != "" {
		return found
	}
	found.status, found.earliest, found.latest, found.head, found.at = reported, earliest, latest, latest, now
	if head, ok := chain.ChainHeadBlock.Number.uint(); ok {
		found.head = max(head, latest)
	}
	return found
}

// readOwn asks an own indexer on its query route, since a graph-node has its
// status route on another port.
func (p *probe) readOwn(ctx context.Context) error {
	p.vetted, p.progress = true, make([]progress, len(p.offer.pairs))
	return inParallel(ctx, len(p.progress), 1, func(b batch) error {
		path := "subgraphs/id/" + p.offer.pairs[b.start].deployment.String()
		body, err := p.read(ctx, path, "{ _meta { block { number } hasIndexingErrors } }")
		if err != nil {
			return err
		}
		p.progress[b.start], err = ownProgress(body, time.Now())
		return err
	})
}

func ownProgress(body []byte, now time.Time) (progress, error) {
	var data struct {
		Meta metaRow `json:"_meta"`
	}
	err := decodeAnswer(body, &data)
	refusal, refused := errors.AsType[queryError](err)
	latest, hasLatest := data.Meta.Block.Number.uint()
	if !hasLatest && !refused {
		return progress{}, errors.New("the reply to _meta has no block")
	}
	found := progress{status: unlisted}
	if hasLatest {
		found = progress{status: reported, latest: latest, head: latest, at: now}
	}
	if data.Meta.HasIndexingErrors || strings.Contains(string(refusal), "indexing_error") {
		found.health = Failed
	}
	return found, nil
}
