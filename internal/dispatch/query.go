package dispatch

import (
	"net/url"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

// Query is a client's request, authenticated but not yet parsed.
type Query struct {
	ID       string
	Received time.Time
	Grant    *auth.Grant
	Target   Target
	Wishes   Wishes

	// A GET has Params; a POST has ContentType and Body.
	Params      url.Values
	ContentType string
	Body        []byte
}

// Quorum returns how many indexers must agree, or 0.
func (q *Query) Quorum() int { return max(q.Wishes.Quorum, q.Grant.Quorum()) }

// Target names what is queried: one of Subgraph, Deployment and Alias.
type Target struct {
	Subgraph   *graph.SubgraphID
	Deployment *graph.DeploymentID
	Alias      string
	// Indexer, with Deployment, is the only one to ask: once, for the whole budget.
	Indexer *graph.IndexerID
	// Text is the id or name as the client spelled it.
	Text string
}

// Wishes are a client's conditions on who answers.
type Wishes struct {
	MinBlock  uint64
	MaxBehind *time.Duration
	Excluded  []graph.IndexerID
	Preferred []graph.IndexerID
	Quorum    int // the key's applies if it is higher
}

// Outcome is what the client gets: Err, or an answer.
type Outcome struct {
	Err *Error

	Body        []byte             // valid until Close
	HasErrors   bool               // Body holds GraphQL errors
	BadRequest  bool               // an own indexer could not read the request, and Body says why
	Attestation *graph.Attestation // nil from an own indexer
	Indexer     string
	Deployment  string
	Indexed     *graph.Block   // nil if the indexer did not tell, or cannot be believed
	Behind      *time.Duration // nil if nothing tells
	Agreement   int            // how many indexers had given this answer
	// PinnedBlock is 0 unless a quorum took a pin. Attestation is then of PinnedRequest.
	PinnedBlock   uint64
	PinnedRequest []byte

	Receipts []Receipt // sent so far

	search *search
}

// Receipt describes a receipt without its signature, which could be replayed.
type Receipt struct {
	Indexer    graph.IndexerID
	Allocation graph.AllocationID
	Value      graph.Wei
	Digest     graph.Hash
}

// Close says that the reply has been written. The remaining attempts are judged
// only now, so that they take no time from it.
func (o *Outcome) Close() {
	if s := o.search; s != nil {
		o.search = nil
		s.startAftermath()
		s.release()
	}
}
