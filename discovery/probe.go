package discovery

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Masterminds/semver/v3"
	"golang.org/x/sync/errgroup"

	"graphgateway/discovery/internal/hosts"
	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
)

const (
	probeTimeout   = 60 * time.Second
	requestTimeout = 10 * time.Second
	// listTimeout is longer, since a busy graph-node is slow to tell its statuses.
	listTimeout = 30 * time.Second
	// parallelRequests is how many batches of one kind an indexer gets at a time.
	parallelRequests = 4
	maxSmallReply    = 64 << 10
	maxVersionBytes  = 64
)

// probe is one round of questions to one indexer. It shares nothing with other
// indexers' probes, and fills its report without a lock.
type probe struct {
	opts     *Options
	snapshot *Snapshot
	hosts    hosts.Blocklist
	models   *modelTable
	peer     peer.Peer
	poiKeys  []poiKey // the proofs to ask for
	answered func()   // called for each reply
	round    int      // how many came before it
	resting  bool     // it asks only about the pairs in use
	inUse    inUse    // set if it is resting, or of a partner
	ids      spelling

	report
}

// report is what a probe found. What it could not find keeps its last value.
type report struct {
	offer *offer
	software
	// refusal is why the indexer may not be used at all. It holds only if vetted.
	refusal *graph.Exclusion
	vetted  bool
	// hostChecked is set even if the rest of the vetting fails.
	hostChecked bool

	progress []progress   // for each of offer.pairs; nil if not asked
	costs    []*CostModel // likewise; nil if not answered
	pois     map[poiKey]graph.Hash
}

// software holds an indexer's versions; nil if it has never told.
type software struct{ service, graphNode *semver.Version }

func (p *probe) run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if p.offer.own {
		return p.readMetas(ctx)
	}
	if err := p.vet(ctx); err != nil || p.refusal != nil {
		return err
	}
	if p.offer.partner {
		return p.readMetas(ctx)
	}
	p.ids = spell(p.offer.pairs)
	var group errgroup.Group
	group.Go(func() error { return p.readProgress(ctx) })
	group.Go(func() error { p.readPOIs(ctx); return nil })
	group.Go(func() error {
		if err := p.readCosts(ctx); err != nil {
			p.opts.Logger.Debug("kept an indexer's last prices", "indexer", p.offer.id, "error", p.peer.Describe(err))
		}
		return nil
	})
	return group.Wait()
}

// vet checks the indexer's host and versions.
func (p *probe) vet(ctx context.Context) error {
	limited, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	blocked, err := p.hosts.Blocks(limited, p.opts.Resolver.LookupNetIP, p.offer.url.Hostname())
	if err != nil {
		return fmt.Errorf("resolving its host: %w", err)
	}
	if p.hostChecked = true; blocked {
		p.refusal, p.vetted = &graph.Exclusion{Reason: graph.ReasonBlocked, Detail: "bad host"}, true
		return nil
	}
	if p.offer.partner { // a bare graph-node tells no version on its query port
		return nil
	}
	if err := p.readVersions(ctx); err != nil {
		return fmt.Errorf("/version: %w", err)
	}
	p.vetted = true
	switch {
	case below(p.service, p.opts.MinIndexerVersion):
		p.refusal = &graph.Exclusion{Reason: graph.ReasonNotSupported, Detail: "indexer-service version below minimum"}
	case below(p.graphNode, p.opts.MinGraphNodeVersion):
		p.refusal = &graph.Exclusion{Reason: graph.ReasonNotSupported, Detail: "graph-node version below minimum"}
	}
	return nil
}

func below(version, minimum *semver.Version) bool {
	return version != nil && minimum != nil && version.LessThan(minimum)
}

func (p *probe) readVersions(ctx context.Context) error {
	type versioned struct{ Version string }
	body, err := p.read(ctx, "version", "")
	_, answered := errors.AsType[*peer.StatusError](err)
	switch {
	case answered && p.service != nil:
		// The route is rate-limited by address, so replicas can exhaust it.
	case err != nil:
		return err
	default:
		var service versioned
		if err := json.Unmarshal(body, &service); err != nil {
			return err
		}
		version := parseVersion(service.Version)
		if version == nil {
			return errors.New("the reply has no semantic version")
		}
		p.service = version
	}

	var node struct{ Version versioned }
	if body, err := p.read(ctx, "status", "{ version { version } }"); err == nil && peer.DecodeAnswer(body, &node) == nil {
		p.graphNode = cmp.Or(parseVersion(node.Version.Version), p.graphNode)
	}
	return nil
}

func parseVersion(text string) *semver.Version {
	if len(text) > maxVersionBytes {
		return nil
	}
	version, _ := semver.NewVersion(text) // nil if it is none
	return version
}

// read returns a small reply whole.
func (p *probe) read(ctx context.Context, path, query string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var buffer bytes.Buffer
	if err := p.peer.At(path).Read(ctx, query, maxSmallReply, &buffer); err != nil {
		return nil, err
	}
	p.answered()
	return buffer.Bytes(), nil
}

func (p *probe) queryRows(ctx context.Context, path string, list peer.List, each func(row []byte)) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	err := p.peer.At(path).Rows(ctx, list, each)
	if err == nil {
		p.answered()
	}
	return err
}

// batch is a run of an offer's pairs, from start up to end.
type batch struct{ start, end int }

// spelling holds an offer's deployment ids as text, since base58 is slow enough
// to be worth doing once a probe.
type spelling struct {
	names     []string
	positions map[string]int
}

func spell(pairs []pair) spelling {
	s := spelling{make([]string, len(pairs)), make(map[string]int, len(pairs))}
	for i, p := range pairs {
		s.names[i] = p.deployment.String()
		s.positions[s.names[i]] = i
	}
	return s
}

// list spells a batch as a GraphQL list.
func (s spelling) list(b batch) string {
	return `["` + strings.Join(s.names[b.start:b.end], `","`) + `"]`
}

// find returns the position of an id, and whether the batch asked for it.
func (s spelling) find(name []byte, b batch) (position int, asked bool) {
	position, known := s.positions[string(name)]
	return position, known && b.start <= position && position < b.end
}

// inParallel asks for every batch, and fails only if all of them do.
func inParallel(ctx context.Context, n, size int, ask func(batch) error) error {
	var group errgroup.Group
	var succeeded atomic.Bool
	group.SetLimit(parallelRequests)
	for start := 0; start < n; start += size {
		group.Go(func() error {
			err := ctx.Err()
			if err == nil {
				err = ask(batch{start, min(start+size, n)})
			}
			if err == nil {
				succeeded.Store(true)
			}
			return err
		})
	}
	if err := group.Wait(); !succeeded.Load() {
		return err
	}
	return nil
}

// bisect halves a batch that graph-node refuses, since one bad row makes it
// refuse them all. Each halving spends one of splits. It fails if no part is
// answered.
func bisect(b batch, splits *atomic.Int64, ask func(batch) error) error {
	err := ask(b)
	if _, refused := errors.AsType[peer.QueryError](err); !refused || b.end-b.start == 1 || splits.Add(-1) < 0 {
		return err
	}
	middle := (b.start + b.end) / 2
	left, right := bisect(batch{b.start, middle}, splits, ask), bisect(batch{middle, b.end}, splits, ask)
	if left != nil && right != nil {
		return err
	}
	return nil
}
