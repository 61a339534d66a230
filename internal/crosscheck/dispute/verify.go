package dispute

import (
	"errors"
	"fmt"
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/compare"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/graphql"
)

const (
	findWholeFile = "use the file in the data_dir of the gateway that kept it"
	blockInstead  = "do not file it; the blocklist can still keep the indexer out"
)

// checkRequest makes sure that the request has only one right answer.
func (e *examination) checkRequest() {
	if e.Request.Missing() {
		e.doom("request", "its bytes are left out or damaged, and without them the arbitrator must draw", findWholeFile)
		return
	}
	parser := graphql.NewParser(graphql.Options{})
	request, err := parser.Post("application/json", e.Request.Bytes)
	if err == nil {
		e.probe, err = compare.Plain(parser, request, e.Block)
	}
	switch {
	case errors.Is(err, compare.ErrNothing):
		e.doom("request", "it asks only for what may honestly differ, such as a fulltext search or introspection", blockInstead)
	case err != nil:
		e.doom("request", fmt.Sprintf("it cannot be read: %q", err), blockInstead)
	case request.Blocks.Latest:
		e.doom("request", "a field reads the latest block, so honest answers differ too", blockInstead)
	case request.Blocks.ByHash:
		e.Report.Pass("request", fmt.Sprintf("%d bytes, every field pinned, some by a block's hash", e.Request.Size))
	default:
		e.Report.Pass("request", fmt.Sprintf("%d bytes, every field pinned to block %d at most", e.Request.Size, request.Blocks.MaxExact))
	}
	if err == nil && searchesFulltext(parser, request) {
		e.Report.Warn("request", "it holds a fulltext search, which is excluded from arbitration; only its other fields are compared")
	}
}

// searchesFulltext needs no schema: graph-node gives no other field this argument.
func searchesFulltext(parser *graphql.Parser, request *graphql.Request) (found bool) {
	_, err := parser.Edit(request, func(e *graphql.Editor) error {
		for field := range e.Fields(e.Root()) {
			found = found || field.Arguments.ForName("text") != nil
		}
		return nil
	})
	return found && err == nil
}

func (e *examination) checkStatements() {
	domain := graph.NewAttestationDomain(e.ChainID, e.DisputeManager)
	for i, s := range e.Statements {
		c := &claim{Statement: s, name: fmt.Sprintf("answer %d", i+1), accused: s.Blamed || !e.Blames()}
		if s.Blamed {
			c.name += " (blamed)"
		}
		if s.Attestation == nil {
			e.Report.Warn(c.name, fmt.Sprintf("%s is an own node, which attests nothing, so the contract cannot take its answer", s.Indexer))
			continue
		}
		if err := domain.Verify(s.Attestation, s.Allocation, e.Deployment, e.Request.Hash, s.Response.Hash); err != nil {
			e.refuse(c, fmt.Sprintf("the attestation of %s does not verify: %v", s.Indexer, err), "do not file it: the record was altered, or kept under another domain")
			continue
		}
		e.Report.Pass(c.name, fmt.Sprintf("the hashes match, and allocation %s signed them for %s", s.Allocation, s.Indexer))
		if s.Response.Missing() {
			e.Report.Warn(c.name, "its bytes are left out or damaged; "+findWholeFile)
		}
		e.claims = append(e.claims, c)
	}
}

// filing is a dispute against one answer.
type filing struct {
	accused *claim
	witness *claim // nil if no attestation is left to contradict it
}

// plan gives each accused answer a witness of its own, since the contract lets a
// fisherman use an attestation once.
func (e *examination) plan() (filings []filing) {
	used := map[*claim]bool{}
	for _, c := range e.claims {
		if !c.accused || !e.checkContradicted(c) {
			continue
		}
		f := filing{accused: c}
		i := slices.IndexFunc(e.claims, func(w *claim) bool {
			return !used[c] && !used[w] && e.opposition(c.Statement, w.Statement) >= compare.Unclear
		})
		if i >= 0 {
			f.witness = e.claims[i]
			used[c], used[f.witness] = true, true
		}
		filings = append(filings, f)
	}
	if !slices.ContainsFunc(e.claims, func(c *claim) bool { return c.accused }) {
		e.doom("conflict", "no accused answer has an attestation that can be used", blockInstead)
	}
	return filings
}

// checkContradicted asks more than the contract does, for which any two hashes conflict.
func (e *examination) checkContradicted(c *claim) bool {
	gravest, against := compare.Same, 0
	for _, other := range e.Statements {
		relation := e.opposition(c.Statement, other)
		if gravest = max(gravest, relation); relation >= compare.Unclear {
			against++
		}
	}
	switch gravest {
	case compare.Contradicts:
		e.Report.Pass(c.name, fmt.Sprintf("%d of the other answers contradict its data", against))
	case compare.Unclear:
		e.Report.Warn(c.name, fmt.Sprintf("%d of the other answers differ, but a missing text or a database's sort order leaves open whether they contradict it; compare them yourself", against))
	default:
		e.refuse(c, "no other answer contradicts it: they are equal, or differ only as honest ones can", blockInstead)
	}
	return against > 0
}

// opposition is how far other speaks against an accused answer.
func (e *examination) opposition(accused, other evidence.Statement) compare.Relation {
	a, b := accused.Response, other.Response
	switch {
	case other.Blamed, a.Hash == b.Hash:
		return compare.Same
	case e.probe == nil, a.Missing(), b.Missing():
		return compare.Unclear
	}
	relation, _ := e.probe.Compare(a.Bytes, b.Bytes)
	return relation
}
