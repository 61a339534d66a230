package kafka

import (
	"time"

	"graphgateway/graph"
)

// resultSuccess is the Result of a query or attempt that succeeded.
const resultSuccess = "success"

// Record is a record of any topic. A nil Value is a tombstone.
type Record struct {
	Key, Value []byte
	Time       time.Time
	Partition  int32
	Offset     int64
}

// Query is a client query and every receipt that was sent for it.
type Query struct {
	RecordID      string // unique; the Exporter makes one up if it is empty
	QueryID       string // for tracing
	APIKey, User  string
	Result        string    // "success" or the error
	Time          time.Time // now if zero
	Subgraph      *graph.SubgraphID
	ResponseTime  time.Duration
	RequestBytes  int
	ResponseBytes *int
	TotalFeesUSD  float64
	Attempts      []Attempt
	GatewayID     string // set by DecodeQuery; an Exporter writes its own
}

// Attempt is one request to an indexer.
type Attempt struct {
	Indexer              graph.IndexerID
	Deployment           graph.DeploymentID
	Allocation           graph.AllocationID
	Chain, URL           string
	Result               string // "success" or the error
	Errors               string // the answer's GraphQL errors
	Fee                  graph.Wei
	ResponseTime, Behind time.Duration
	BlocksBehind         uint64
}

// Attestation is an attested exchange, kept so that it can be disputed.
type Attestation struct {
	Request, Response []byte
	Allocation        graph.AllocationID
	Attestation       graph.Attestation
}

// Fee is an amount that a signer's receipts promise to an indexer.
type Fee struct {
	Signer  graph.Address
	Indexer graph.IndexerID
	Value   graph.Wei
	Time    time.Time // the query's, or the start of the hour of a rollup
}

// RAV is the cumulative value of a collection's receipts.
type RAV struct {
	Address    graph.Address // the signer or the payer
	Collection graph.Hash
	Value      graph.Wei
}
