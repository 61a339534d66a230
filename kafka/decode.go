package kafka

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
)

// DecodeQuery reads a record of TopicQueries and returns its receipts' signer
// too. One from the Rust gateway has no RecordID, and its fees come from floats.
func DecodeQuery(record Record) (*Query, graph.Address, error) {
	var message gatewaypb.ClientQuery
	if err := proto.Unmarshal(record.Value, &message); err != nil {
		return nil, graph.Address{}, fmt.Errorf("not a query record: %w", err)
	}
	var signer graph.Address
	if err := fill(signer[:], message.ReceiptSigner, "receipt_signer"); err != nil {
		return nil, signer, err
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
	err := checkAmount(message.TotalFeesUsd, "total_fees_usd")
	for i := 0; err == nil && i < len(query.Attempts); i++ {
		query.Attempts[i], err = decodeAttempt(message.IndexerQueries[i])
	}
	if err != nil {
		return nil, signer, err
	}
	return query, signer, nil
}

func decodeAttempt(message *gatewaypb.IndexerQuery) (Attempt, error) {
	fee, err := decodeFee(message.FeeWei, message.FeeGrt)
	attempt := Attempt{
		Chain:        message.IndexedChain,
		URL:          message.Url,
		Result:       message.Result,
		Errors:       message.IndexerErrors,
		Fee:          fee,
		ResponseTime: time.Duration(message.ResponseTimeMs) * time.Millisecond,
		Behind:       time.Duration(message.SecondsBehind) * time.Second,
		BlocksBehind: message.BlocksBehind,
	}
	err = errors.Join(err,
		fill(attempt.Indexer[:], message.Indexer, "indexer"),
		fill(attempt.Deployment[:], message.Deployment, "deployment"),
		fill(attempt.Allocation[:], message.Allocation, "allocation"))
	return attempt, err
}

// DecodeIndexerFees reads a record of TopicIndexerFees. To add the queries that
// are in no rollup yet, use FollowFees.
func DecodeIndexerFees(record Record) ([]Fee, error) {
	_, fees, err := decodeIndexerFees(record.Value)
	return fees, err
}

func decodeIndexerFees(value []byte) (*gatewaypb.IndexerFeesHourly, []Fee, error) {
	message := &gatewaypb.IndexerFeesHourly{}
	if err := proto.Unmarshal(value, message); err != nil {
		return nil, nil, fmt.Errorf("not an indexer fees record: %w", err)
	}
	fees := make([]Fee, len(message.Aggregations))
	for i, row := range message.Aggregations {
		wei, err := decodeFee(row.FeeWei, row.FeesGrt)
		fee := &fees[i]
		fee.Value, fee.Time = wei, time.UnixMilli(message.Timestamp)
		err = errors.Join(err, fill(fee.Signer[:], row.Signer, "signer"), fill(fee.Indexer[:], row.Receiver, "receiver"))
		if err != nil {
			return nil, nil, err
		}
	}
	return message, fees, nil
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

func decodeFee(wei string, grt float64) (graph.Wei, error) {
	if wei == "" {
		return graph.WeiFromGRT(grt), checkAmount(grt, "the fee in GRT")
	}
	fee, err := graph.ParseWei(wei)
	if err != nil {
		return fee, fmt.Errorf("fee_wei: %w", err)
	}
	return fee, nil
}

// checkAmount refuses a float that would poison every sum it enters.
func checkAmount(amount float64, field string) error {
	if amount < 0 || math.IsNaN(amount) || math.IsInf(amount, 0) {
		return fmt.Errorf("%s is %v", field, amount)
	}
	return nil
}

func fill(id, value []byte, field string) error {
	if len(value) != len(id) {
		return fmt.Errorf("%s has %d bytes, not %d", field, len(value), len(id))
	}
	copy(id, value)
	return nil
}
