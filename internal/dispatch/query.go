package dispatch

import (
	"net/url"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/graphql"
)

// Query is a client's request, authenticated but not yet parsed.
type Query struct {
	ID       string
	Client   ClientIDs
	Received time.Time
	Grant    *auth.Grant
	Target   Target
	Wishes   Wishes

	// A GET has Params; a POST has ContentType and Body.
	Params      url.Values
	ContentType string
	Body        []byte
	// Request is their reading. If it is set, they are not read again.
	Request *graphql.Request
	// As last resolved.
	subgraph   *graph.SubgraphID
	deployment graph.DeploymentID

	Cache CacheStatus // for Kafka and the log
	// Contradicted, if set, is called if another answer turns out to contradict the client's.
	Contradicted func()
}

// ClientIDs are the client's own names for a request, clipped and without control characters.
type ClientIDs struct{ RequestID, TraceParent string }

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

	// The client's Cache-Control.
	NoCache, NoStore bool
	MaxAge           *time.Duration
}

// Outcome is what the client gets: Err, or an answer.
type Outcome struct {
	Err *Error

	Body        []byte // valid until Close
	HasData     bool
	HasErrors   bool               // Body holds GraphQL errors
	BadRequest  bool               // an own indexer could not read the request, and Body says why
	Attestation *graph.Attestation // nil from an unpaid indexer
	Indexer     string
	IndexerName string // of an own indexer or a partner
	Deployment  string
	Indexed     *graph.Block   // nil if the indexer did not tell, or cannot be believed
	Behind      *time.Duration // nil if nothing tells
	// PinnedBlock is 0 unless a quorum took a pin. Attestation is then of PinnedRequest.
	PinnedBlock   uint64
	PinnedRequest []byte

	DeploymentID graph.DeploymentID
	// Block is the newest that the answer counts for, by its indexer's word or status; 0 if unknown.
	Block    uint64
	Vouchers []graph.IndexerID // who had given this answer

	Receipts  []Receipt // sent so far
	Fee, Fees auth.USD  // of the winner's receipt, and of them all
	// Personal is set if the key's cap had a part in the outcome, or there was no search.
	Personal bool

	// With a cache, an answer may be reused until its Age reaches its Life.
	Cache     CacheStatus
	Age, Life time.Duration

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
