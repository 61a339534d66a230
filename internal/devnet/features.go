package devnet

import (
	"fmt"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
	"graphgateway/internal/devnet/store"
)

// Features are what a deployment has besides tokens and swaps.
type Features struct {
	TextIDs      bool // traders, whose ids sort by collation
	Fulltext     bool // tokenSearch(text: "wrapped | coin")
	Aggregations bool // volumes(interval: hour), which counts swaps
	Files        bool // notes, one for each swap, from a file data source
}

// AddFeatured is like AddUnpublished, for a deployment with features.
func (n *Network) AddFeatured(features Features, indexers ...*Indexer) graph.DeploymentID {
	return n.registry.publish(n.orAll(indexers), func(block uint64) *deployment {
		d := n.registry.addDeployment(nil, block)
		d.features = features
		return d
	}).id
}

const (
	pageArguments = "first: Int = 100, skip: Int = 0"
	bucketsKept   = 24
	schemasKept   = 64
)

// schemaKey is all that a deployment's API depends on.
type schemaKey struct {
	Features
	slug, current, logs bool
}

func (n *Network) schemaOf(d *deployment, minor uint64) *store.Schema {
	key := schemaKey{d.features, d.version > 0, minor >= sinceCurrentBucket, minor >= sinceLogs}
	schema, ok := n.schemas.Get(key)
	if !ok {
		schema = key.build()
		n.schemas.Put(key, schema, 1)
	}
	return schema
}

func (k schemaKey) build() *store.Schema {
	entities, api := swapsSchema, []string(nil)
	if k.slug {
		entities = newSwapsSchema
	}
	if k.TextIDs {
		entities += "type Trader { id: ID! rank: Int! }\n"
	}
	if k.Files {
		entities += "type Note { id: ID! text: String! }\n"
	}
	if k.Fulltext {
		api = append(api, "extend type Query { tokenSearch(text: String!, "+pageArguments+", block: Block_height, where: Token_filter): [Token!]! }")
	}
	if k.Aggregations {
		current := ""
		if k.current {
			current = "current: Aggregation_current = exclude, "
			api = append(api, "enum Aggregation_current { exclude include }")
		}
		api = append(api, "scalar Int8 scalar Timestamp enum Aggregation_interval { hour day } type Volume { id: Int8! timestamp: Timestamp! swaps: Int8! }",
			"extend type Query { volumes(interval: Aggregation_interval!, "+current+pageArguments+", block: Block_height): [Volume!]! }")
	}
	if k.logs {
		api = append(api, "enum LogLevel { CRITICAL ERROR WARNING INFO DEBUG } type _Log_ { id: String! timestamp: String! level: LogLevel! text: String! }",
			"extend type Query { _logs("+pageArguments+"): [_Log_!]! }")
	}
	return store.MustSchema(entities, api...)
}

// status is the deployment's subgraphFeatures.
func (f Features) status(network string) gql.Object {
	features, sources := []string{"nonFatalErrors"}, []string{"ethereum/contract"}
	if f.Fulltext {
		features = append(features, "fullTextSearch")
	}
	if f.Aggregations {
		features = append(features, "aggregations", "immutableEntities")
	}
	if f.Files {
		sources = append(sources, "file/ipfs")
	}
	return gql.Map{
		"specVersion": "1.1.0", "apiVersion": "0.0.7", "network": network,
		"features": features, "dataSources": sources, "handlers": []string{"event"},
	}
}

var traders = [...]string{"Bob", "Dave", "_erin", "alice", "carol"}

func (m market) trader(index int) store.Entity {
	if m.dropsRow && index == droppedToken {
		return nil
	}
	return row{"id": m.text(traders[index]), "rank": int64(index + 1)}
}

func (m market) note(block uint64) store.Entity {
	if block+m.quirks.FileDelay > m.block {
		return nil
	}
	return row{"id": swapID(block), "text": fmt.Sprint("note ", block)}
}

type row map[string]any

func (r row) Get(name string) any { return r[name] }

func ranked(rows []store.Entity) store.Rows {
	return store.Rows{Len: len(rows), At: func(i int) store.Entity { return rows[i] }, Ranked: true}
}

// list resolves the root fields that are no table's.
func (m market) list(field string, args gql.Args) store.Rows {
	if m.block < StartBlock {
		return store.Rows{}
	}
	switch field {
	case "tokenSearch":
		text, _ := args["text"].(string)
		return m.search(text)
	case "volumes":
		interval := time.Hour
		if args["interval"] == "day" {
			interval *= 24
		}
		return m.volumes(interval, args["current"] == "include")
	default:
		return m.logs()
	}
}

// search finds the tokens with any of the words in their name.
func (m market) search(text string) store.Rows {
	words := strings.Fields(strings.ToLower(strings.ReplaceAll(text, "|", " ")))
	var found []store.Entity
	for index, t := range tokens {
		wanted := slices.ContainsFunc(strings.Fields(strings.ToLower(t.name)), func(word string) bool { return slices.Contains(words, word) })
		if entity := m.token(index); wanted && entity != nil {
			found = append(found, entity)
		}
	}
	if m.quirks.OtherRanking {
		slices.Reverse(found)
	}
	return ranked(found)
}

// volumes are newest first. The current one starts at the indexer's newest
// rollup, whatever the block, so it is gone once the head is in a later interval.
func (m market) volumes(interval time.Duration, current bool) store.Rows {
	firstAt := func(at time.Time) uint64 {
		return StartBlock + uint64(sort.Search(int(m.block+1-StartBlock), func(i int) bool { return !m.chain.timeOf(StartBlock + uint64(i)).Before(at) }))
	}
	open := m.chain.timeOf(m.block).Truncate(interval)
	newest := open.Add(-interval)
	if current && !m.chain.timeOf(m.head).Truncate(interval).After(open) {
		newest = open
	}
	return store.Rows{Len: bucketsKept, Ranked: true, At: func(age int) store.Entity {
		start := newest.Add(-time.Duration(age) * interval)
		from, to := firstAt(start), firstAt(start.Add(interval))
		if from == to {
			return nil
		}
		return row{"id": bigInt(to - 1), "timestamp": strconv.FormatInt(start.UnixMicro(), 10), "swaps": bigInt(to - from)}
	}}
}

func (m market) logs() store.Rows {
	if m.logger == "" {
		return store.Rows{}
	}
	return ranked([]store.Entity{row{
		"id": fmt.Sprint(m.logger, "-", m.head), "timestamp": m.chain.timeOf(m.head).UTC().Format(time.RFC3339),
		"level": "INFO", "text": fmt.Sprintf("%s handled block %d", m.logger, m.head),
	}})
}
