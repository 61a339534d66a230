package discovery

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
	"graphgateway/internal/lib/rawjson"
)

const (
	// statusBatch keeps a request under the 4096 bytes that some indexers allow.
	statusBatch    = 70
	maxStatusReply = 256 << 10
	// statusSplits isolates about nine rows that graph-node cannot answer.
	statusSplits = 64

	statusSelection = "subgraph health fatalError{deterministic} chains{network chainHeadBlock{number} latestBlock{number} earliestBlock{number}}"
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
	otherChain       bool   // than the manifest's
	// An unpaid indexer tells its block's timestamp, and of errors but not their kind.
	timestamp uint32
	errors    bool
	at        time.Time
}

type statusRow struct {
	subgraph, health, paused []byte
	passingError             bool // which graph-node is retrying
	synced                   bool
	// These are of the first chain.
	network                []byte
	head, latest, earliest peer.Digits
}

// readStatus reports false for junk.
func readStatus(raw []byte) (row statusRow, ok bool) {
	c := rawjson.NewCursor(raw)
	for key := range c.Members() {
		switch string(key) {
		case "subgraph":
			row.subgraph = c.Text()
		case "health":
			row.health = c.Text()
		case "paused":
			row.paused = c.Raw()
		case "synced":
			row.synced = string(c.Raw()) == "true"
		case "fatalError":
			for key := range c.Members() {
				if string(key) == "deterministic" {
					row.passingError = string(c.Raw()) == "false"
				}
			}
		case "chains":
			for i := range c.Elements() {
				if i == 0 {
					row.readChain(c)
				}
			}
		}
	}
	return row, c.End() == nil
}

func (row *statusRow) readChain(c *rawjson.Cursor) {
	for key := range c.Members() {
		switch string(key) {
		case "network":
			row.network = c.Text()
		case "chainHeadBlock":
			row.head = readBlockNumber(c)
		case "latestBlock":
			row.latest = readBlockNumber(c)
		case "earliestBlock":
			row.earliest = readBlockNumber(c)
		}
	}
}

func readBlockNumber(c *rawjson.Cursor) (number peer.Digits) {
	for key := range c.Members() {
		if string(key) == "number" {
			number = peer.DigitsOf(c.Raw())
		}
	}
	return number
}

func (p *probe) readProgress(ctx context.Context) error {
	p.progress = make([]progress, len(p.offer.pairs))
	selection := statusSelection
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
	query := peer.List{
		Field: "indexingStatuses", Arguments: "subgraphs:" + p.ids.list(b), Selection: selection,
		RowLimit: maxSmallReply, Budget: new(int64(maxStatusReply)),
	}
	err := p.queryRows(ctx, "status", query, func(raw []byte) {
		row, ok := readStatus(raw)
		if i, asked := p.ids.find(row.subgraph, b); ok && asked && p.progress[i].status != reported {
			p.progress[i] = row.progress(time.Now())
			p.progress[i].otherChain = p.namesOtherChain(p.offer.pairs[i].deployment, row.network)
		}
	})
	for i := b.start; i < b.end && err == nil; i++ {
		p.progress[i].status = max(p.progress[i].status, unlisted)
	}
	return err
}

func (p *probe) namesOtherChain(id graph.DeploymentID, name []byte) bool {
	deployment := p.snapshot.Deployment(id)
	return deployment != nil && len(name) > 0 && !p.opts.sameChain(string(name), deployment)
}

// sameChain reports whether an indexer's name for a chain fits a deployment.
func (o *Options) sameChain(name string, d *Deployment) bool {
	return name == d.Chain || o.ChainAliases[name] == d.Chain || d.unnamedChain()
}

func (row *statusRow) state() Health {
	switch paused := string(row.paused); {
	case string(row.health) == "failed" && !row.passingError:
		return Failed
	case paused == "true", paused == "null": // null: assigned to no node
		return Paused
	default:
		return Healthy
	}
}

func (row *statusRow) progress(now time.Time) progress {
	found := progress{status: unlisted, health: row.state()}
	latest, hasLatest := row.latest.Uint()
	earliest, _ := row.earliest.Uint()
	if !hasLatest || row.earliest.Junk() {
		return found
	}
	found.status, found.earliest, found.latest, found.head, found.at = reported, earliest, latest, latest, now
	if head, ok := row.head.Uint(); ok {
		found.head = max(head, latest)
	}
	return found
}
