package kafka

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/kafka/internal/wire"
)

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

	Cache      string              // "hit", "merged", "miss" or "bypass"; empty without a cache
	Deployment *graph.DeploymentID // what a reused answer is from: it has no attempt to say so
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

// The topics, before Topic adds the environment.
const (
	TopicQueries      = "gateway_queries"
	TopicAttestations = "gateway_attestations"
	TopicBlocklist    = "gateway_blocklist"
	TopicRAVs         = "gateway_ravs"
	TopicClientFees   = "gateway_client_fees_hourly"
	TopicIndexerFees  = "gateway_indexer_fees_hourly"
	TopicIndexerQoS   = "gateway_indexer_qos_hourly"

	TopicDisagreements = "gateway_disagreements"
)

// Topic returns a topic's name in an environment, which may be empty.
// TopicRAVs is the same in all of them, as its readers expect.
func Topic(name, environment string) string {
	environment = strings.TrimSpace(environment)
	if environment == "" || name == TopicRAVs {
		return name
	}
	return name + "_" + environment
}

var environmentPattern = regexp.MustCompile(`^[a-zA-Z0-9._-]{0,200}$`)

// checkEnvironment refuses a suffix that no broker would accept in a topic's name.
func checkEnvironment(environment string) error {
	if !environmentPattern.MatchString(strings.TrimSpace(environment)) {
		return fmt.Errorf("kafka: topic environment %q is not up to 200 letters, digits, '.', '_' and '-'", environment)
	}
	return nil
}

// DecodeQuery reads a record of TopicQueries and returns its receipts' signer
// too. One from the Rust gateway has no RecordID, and its fees come from floats.
func DecodeQuery(record Record) (*Query, graph.Address, error) {
	message, err := wire.DecodeQuery(record.Value)
	if err != nil {
		return nil, message.Signer, err
	}
	query := &Query{
		RecordID:     message.RecordId,
		QueryID:      message.QueryId,
		APIKey:       message.ApiKey,
		User:         message.UserId,
		Result:       message.Result,
		Time:         record.Time,
		ResponseTime: time.Duration(message.ResponseTimeMs) * time.Millisecond,
		RequestBytes: int(message.RequestBytes),
		TotalFeesUSD: message.TotalFeesUsd,
		Attempts:     make([]Attempt, len(message.IndexerQueries)),
		GatewayID:    message.GatewayId,
		Cache:        message.Cache,
		Deployment:   message.NamedDeployment(),
	}
	if message.ResponseBytes != nil {
		query.ResponseBytes = new(int(*message.ResponseBytes))
	}
	if message.Subgraph != nil {
		// A bad label is no reason to lose the fees.
		if id, err := graph.ParseSubgraphID(*message.Subgraph); err == nil {
			query.Subgraph = &id
		}
	}
	for i, a := range message.IndexerQueries {
		query.Attempts[i] = Attempt{
			Indexer: graph.IndexerID(a.Indexer), Deployment: graph.DeploymentID(a.Deployment), Allocation: graph.AllocationID(a.Allocation),
			Chain: a.IndexedChain, URL: a.Url, Result: a.Result, Errors: a.IndexerErrors, Fee: message.Fees[i],
			ResponseTime: time.Duration(a.ResponseTimeMs) * time.Millisecond,
			Behind:       time.Duration(a.SecondsBehind) * time.Second, BlocksBehind: a.BlocksBehind,
		}
	}
	return query, message.Signer, nil
}

// DecodeIndexerFees reads a record of TopicIndexerFees. To add the queries that
// are in no rollup yet, use FollowFees.
func DecodeIndexerFees(record Record) ([]Fee, error) {
	_, rows, err := wire.DecodeIndexerFees(record.Value)
	if err != nil {
		return nil, err
	}
	fees := make([]Fee, len(rows))
	for i, row := range rows {
		fees[i] = Fee(row)
	}
	return fees, nil
}

// DecodeRAV reads a record of TopicRAVs. One of TAP v1, whose key holds an
// allocation and not a collection, is an error.
func DecodeRAV(record Record) (RAV, error) {
	addressText, collectionText, _ := strings.Cut(string(record.Key), ":")
	address, addressErr := graph.ParseAddress(addressText)
	collection, collectionErr := graph.ParseHash(collectionText)
	if err := errors.Join(addressErr, collectionErr); err != nil {
		return RAV{}, fmt.Errorf("the key is not address:collection: %w", err)
	}
	value, err := graph.ParseWei(string(record.Value))
	if err != nil {
		return RAV{}, fmt.Errorf("the value is not wei: %w", err)
	}
	return RAV{Address: address, Collection: collection, Value: value}, nil
}
