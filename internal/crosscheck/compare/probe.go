// Package compare says what of a query must be equal across indexers, and
// whether two answers contradict each other. It does no I/O and knows no schema.
//
// A false accusation is worse than a missed one: Contradicts means that two
// honest graph-nodes on one chain cannot have given these answers. Left out are
// _meta, _logs, introspection, fulltext searches, aggregations with their current
// bucket, the order of keys, and answers with errors. File data sources do not
// show in a query, so the caller must rule them out.
//
// A database may order text by bytes or linguistically, as en_US and ICU's root
// locale do. Rows that differ are excused if that can explain them.
//
// Answers may be hostile. Each is read a few times for each level of the query,
// and levels beyond maxDepth are left out.
package compare

import (
	"errors"
	"fmt"
	"strings"

	"graphgateway/internal/graphql"
)

// ErrNothing reports a query of which no root field must be equal across indexers.
var ErrNothing = errors.New("the query has nothing to compare")

// Probe is a request whose answers can be compared. It is safe for concurrent use.
type Probe struct {
	Request *graphql.Request

	data   *shape
	prefix string // of the keys' aliases; empty in a plain probe
}

// Plain returns r with each root field pinned to block, or to its own number if
// that is lower. If r is pinned so already, it is the probe's Request.
func Plain(p *graphql.Parser, r *graphql.Request, block uint64) (*Probe, error) {
	return newProbe(p, r, block, "")
}

// Keyed is Plain, and also selects what each entity is sorted and range-filtered
// by, under aliases that hold nonce. So Compare is never Unclear, and a new nonce
// gets past graph-node's cache, whose entries can outlive a reorg.
func Keyed(p *graphql.Parser, r *graphql.Request, block uint64, nonce uint32) (*Probe, error) {
	prefix := fmt.Sprintf("k%08x_", nonce)
	if strings.Contains(r.Query, prefix) {
		return nil, fmt.Errorf("the query already holds the alias prefix %s", prefix)
	}
	return newProbe(p, r, block, prefix)
}

func newProbe(p *graphql.Parser, r *graphql.Request, block uint64, prefix string) (*Probe, error) {
	probe := &Probe{prefix: prefix}
	var err error
	probe.Request, err = p.Edit(r, func(e *graphql.Editor) (err error) {
		e.PinAll(block)
		probe.data, err = plan(e, prefix)
		return err
	})
	if err != nil {
		return nil, err
	}
	return probe, nil
}

// Relation is how two answers stand to each other. A greater one is graver.
type Relation int

// The relations.
const (
	Same        Relation = iota // equal, once what may differ is left out
	Excused                     // they differ as honest indexers can, or one has errors
	Unclear                     // collation might explain it; a Keyed probe would tell
	Contradicts                 // at least one is wrong
)

func (r Relation) String() string {
	return [...]string{"same", "excused", "unclear", "contradicts"}[r]
}

// Difference is the first place that shows a Relation other than Same. Its texts
// are bounded, valid UTF-8.
type Difference struct {
	Path string // such as tokens[id=0x12].txCount; empty for the whole answer
	A, B string // the JSON there; empty if absent
}
