package network

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"graphgateway/discovery/internal/topology"
	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
	"graphgateway/internal/lib/text"
)

// The bounds of one page.
const (
	PageSize        = 500
	VersionPageSize = 100
	PageTimeout     = 20 * time.Second
	maxPageBytes    = 64 << 20
)

const (
	maxURLBytes = 2048
	// maxPages ends a read that would go on for ever. The real network takes 60.
	maxPages = 10_000
)

// The queries of the network subgraph. $block is replaced by a block constraint.
// Allocations are read as a list of their own, since a nested list is cut off.
const (
	metaField        = `_meta(block: $block) { block { number hash timestamp } }`
	deploymentFields = `subgraphDeployment { ipfsHash manifest { network startBlock } }`
	subgraphsField   = `subgraphs(block: $block, first: %d, orderBy: id, orderDirection: asc,
		where: {%s, entityVersion: 2%s}) {
		id active versions(first: %d, orderBy: version, orderDirection: desc%s) { version ` + deploymentFields + ` } }`
	allocationsField = `allocations(block: $block, first: %d, orderBy: id, orderDirection: asc,
		where: {id_gt: %q%s}) {
		id status allocatedTokens %s indexer { id url stakedTokens } ` + deploymentFields + ` }`
	legacyField = "isLegacy"

	activeSubgraphs   = ", versionCount_gte: 1, active: true"
	activeAllocations = ", status: Active"
)

var errNoSubgraphs = errors.New("the answer has no subgraphs")

// reading is one pass over the network subgraph, pinned to its first page's block.
type reading struct {
	source   peer.Peer
	minBlock uint64
	maxLag   time.Duration

	topology    topology.Topology
	retired     []graph.SubgraphID
	closed      []graph.AllocationID
	pages       int
	skipped     int  // rows that made no sense
	preHorizon  bool // the network subgraph has no legacyField
	buffer      bytes.Buffer
	page        networkPage
	deployments map[idPrefix]uint32
	indexers    map[graph.IndexerID]int
	networks    map[string]string
}

func newReading(source peer.Peer, minBlock uint64, maxLag time.Duration) *reading {
	return &reading{
		source: source, minBlock: minBlock, maxLag: maxLag,
		deployments: map[idPrefix]uint32{}, indexers: map[graph.IndexerID]int{}, networks: map[string]string{},
	}
}

// query asks for one root field. The page is valid until the next call.
func (r *reading) query(ctx context.Context, field string) (*networkPage, error) {
	if r.pages++; r.pages > maxPages {
		return nil, fmt.Errorf("more than %d pages", maxPages)
	}
	block := fmt.Sprintf("{number_gte: %d}", r.minBlock)
	if r.pages > 1 {
		block = fmt.Sprintf("{hash: %q}", r.topology.Block.Hash)
	}
	ctx, cancel := context.WithTimeout(ctx, PageTimeout)
	defer cancel()
	query := strings.Replace("{ "+metaField+" "+field+" }", "$block", block, 2)
	if err := r.source.Read(ctx, query, maxPageBytes, &r.buffer); err != nil {
		return nil, err
	}
	if err := r.page.decode(r.buffer.Bytes()); err != nil {
		return nil, err
	}
	return &r.page, r.pin(r.page.meta)
}

// pin accepts the first page's block if it is recent, and holds the rest to it.
func (r *reading) pin(meta peer.Meta) error {
	number, hasNumber := meta.Block.Number.Uint()
	hash, err := graph.ParseHash(meta.Block.Hash)
	if !hasNumber || err != nil {
		return errors.New("the reply names no block: is this the network subgraph's endpoint?")
	}
	if r.pages > 1 {
		if hash != r.topology.Block.Hash {
			return fmt.Errorf("a page is from block %d, not from the pinned %d", number, r.topology.Block.Number)
		}
		return nil
	}
	seconds, ok := meta.Block.Timestamp.Uint()
	if !ok {
		return fmt.Errorf("block %d has no timestamp", number)
	}
	if number < r.minBlock {
		return fmt.Errorf("block %d is older than the last one read, %d", number, r.minBlock)
	}
	r.topology.Block = graph.Block{Number: number, Hash: hash, Time: time.Unix(int64(seconds), 0).UTC()}
	if lag := time.Since(r.topology.Block.Time); lag > r.maxLag {
		return fmt.Errorf("block %d is %v old, over the limit of %v", number, lag.Round(time.Second), r.maxLag)
	}
	return nil
}

// everything reads the whole topology. It makes room for about so many rows, since
// growing would copy them many times.
func (r *reading) everything(ctx context.Context, subgraphs, deployments int) error {
	r.topology.Subgraphs = make([]topology.Lineage, 0, subgraphs+PageSize)
	r.topology.Deployments = make([]topology.Manifest, 0, deployments+PageSize)
	r.deployments = make(map[idPrefix]uint32, deployments)
	if err := r.subgraphs(ctx, activeSubgraphs); err != nil {
		return err
	}
	if len(r.topology.Subgraphs) == 0 {
		return errNoSubgraphs
	}
	return r.allocations(ctx, activeAllocations)
}

func subgraphsAfter(id string, limit int, filter string) string {
	return fmt.Sprintf(subgraphsField, limit, fmt.Sprintf("id_gt: %q", id), filter, VersionPageSize, "")
}

// eachPage asks for a list's pages in turn. use may ask for more, which spoils its page.
func (r *reading) eachPage(ask func(after string) (*networkPage, error), use func(*networkPage) error) error {
	for after := ""; ; {
		page, err := ask(after)
		if err != nil {
			return err
		}
		rows, last := page.rows, string(page.lastID)
		if err := use(page); err != nil || rows < PageSize {
			return err
		}
		// It cannot ask for a greater id: the order is the database's collation.
		if last == after || last == "" {
			return errors.New("paging does not advance")
		}
		after = last
	}
}

func (r *reading) subgraphs(ctx context.Context, filter string) error {
	return r.eachPage(func(after string) (*networkPage, error) {
		return r.query(ctx, subgraphsAfter(after, PageSize, filter))
	}, func(page *networkPage) error {
		for _, rest := range r.addSubgraphs(page.subgraphs) {
			if err := r.olderVersions(ctx, rest); err != nil {
				return err
			}
		}
		return nil
	})
}

// cutOff is a subgraph whose versions filled their page.
type cutOff struct {
	position int
	id       string
	oldest   peer.Digits
}

func (r *reading) addSubgraphs(rows []subgraphRow) (unfinished []cutOff) {
	for _, row := range rows {
		id, err := graph.ParseSubgraphID(string(row.id))
		if err != nil {
			r.skipped++
			continue
		}
		if row.inactive {
			r.retired = append(r.retired, id)
			continue
		}
		if n := len(row.versions); n >= VersionPageSize {
			unfinished = append(unfinished, cutOff{len(r.topology.Subgraphs), string(row.id), row.versions[n-1].version})
		}
		r.topology.Subgraphs = append(r.topology.Subgraphs, topology.Lineage{ID: id, Versions: r.appendVersions(nil, row.versions)})
	}
	return unfinished
}

func (r *reading) olderVersions(ctx context.Context, rest cutOff) error {
	for into := &r.topology.Subgraphs[rest.position]; ; {
		oldest, ok := rest.oldest.Uint()
		if !ok {
			r.skipped++
			return nil
		}
		older := fmt.Sprintf(", where: {version_lt: %d}", oldest)
		page, err := r.query(ctx, fmt.Sprintf(subgraphsField, 1, fmt.Sprintf("id: %q", rest.id), activeSubgraphs, VersionPageSize, older))
		if err != nil {
			return err
		}
		if len(page.subgraphs) != 1 {
			return fmt.Errorf("subgraph %v is missing from the pinned block", into.ID)
		}
		versions := page.subgraphs[0].versions
		if into.Versions = r.appendVersions(into.Versions, versions); len(versions) < VersionPageSize {
			return nil
		}
		rest.oldest = versions[len(versions)-1].version
	}
}

func (r *reading) appendVersions(versions []uint32, rows []versionRow) []uint32 {
	for i := range rows {
		if position := r.deployment(&rows[i].deployment); position != topology.NoDeployment {
			versions = append(versions, position)
		}
	}
	return versions
}

func (r *reading) allocations(ctx context.Context, filter string) error {
	return r.eachPage(func(after string) (*networkPage, error) {
		return r.allocationsAfter(ctx, after, PageSize, filter)
	}, func(page *networkPage) error {
		for i := range page.allocations {
			r.addAllocation(&page.allocations[i])
		}
		return nil
	})
}

// allocationsAfter does without legacyField if the network subgraph is too old to have it.
func (r *reading) allocationsAfter(ctx context.Context, id string, limit int, filter string) (*networkPage, error) {
	if !r.preHorizon {
		page, err := r.query(ctx, fmt.Sprintf(allocationsField, limit, id, filter, legacyField))
		if r.preHorizon = err != nil && strings.Contains(err.Error(), legacyField); !r.preHorizon {
			return page, err
		}
		r.pages-- // a refused first page has pinned no block
	}
	return r.query(ctx, fmt.Sprintf(allocationsField, limit, id, filter, ""))
}

// registration returns an indexer's entry, or nil if the row names none.
func (r *reading) registration(row *indexerRow) *topology.Registration {
	id, err := graph.ParseIndexerID(string(row.id))
	if err != nil {
		r.skipped++
		return nil
	}
	at, known := r.indexers[id]
	if !known {
		at = len(r.topology.Indexers)
		r.indexers[id] = at
		entry := topology.Registration{ID: id, Stake: string(row.stake)}
		if len(row.url) <= maxURLBytes {
			entry.URL = strings.TrimSpace(strings.ToValidUTF8(string(row.url), "\uFFFD"))
		}
		r.topology.Indexers = append(r.topology.Indexers, entry)
	}
	return &r.topology.Indexers[at]
}

func (r *reading) addAllocation(row *allocationRow) {
	id, err := graph.ParseAddress(string(row.id))
	if err != nil {
		r.skipped++
		return
	}
	entry := r.registration(&row.indexer)
	if entry == nil {
		return
	}
	if row.closed {
		r.closed = append(r.closed, graph.AllocationID(id))
		return
	}
	tokens, _ := graph.ParseWei(string(row.tokens)) // an unreadable size ranks last
	high, low, fits := tokens.Uint128()
	if !fits {
		high = math.MaxUint64
	}
	entry.Allocations = append(entry.Allocations, topology.Allocation{
		ID: graph.AllocationID(id), Deployment: r.deployment(&row.deployment), Tokens: [2]uint64{high, low}, Legacy: row.legacy,
	})
}

// deployment returns a deployment's position, or NoDeployment if it is not valid.
func (r *reading) deployment(row *deploymentRow) uint32 {
	if len(row.network) == 0 {
		return topology.NoDeployment
	}
	id, err := graph.ParseDeploymentID(string(row.ipfsHash))
	start, _ := row.startBlock.Uint()
	if err != nil || row.startBlock.Junk() {
		r.skipped++
		return topology.NoDeployment
	}
	key := idPrefix(id[:len(idPrefix{})])
	position, known := r.deployments[key]
	if !known || r.topology.Deployments[position].ID != id {
		position = uint32(len(r.topology.Deployments))
		r.deployments[key] = position
		r.topology.Deployments = append(r.topology.Deployments, topology.Manifest{ID: id, Network: r.network(row.network), StartBlock: start})
	}
	return position
}

// idPrefix keeps the index of deployments small. Two that share one may be listed
// twice in the topology, which the catalog makes one again.
type idPrefix [8]byte

// network interns a chain's name, which anyone who publishes a subgraph can write.
func (r *reading) network(name []byte) string {
	const maxNameBytes = 64
	if _, known := r.networks[string(name)]; !known {
		r.networks[string(name)] = text.Clip(string(name), maxNameBytes)
	}
	return r.networks[string(name)]
}
