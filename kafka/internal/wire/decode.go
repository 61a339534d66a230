// Package wire reads the values that both the rollups and package kafka decode.
// It refuses an id of the wrong size, and any amount that would spoil a sum.
package wire

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
)

// MaxText bounds a text in a record, other than a query's result.
const MaxText = 2048

// Query is a query record whose ids have their sizes.
type Query struct {
	gatewaypb.ClientQuery
	Signer graph.Address
	Fees   []graph.Wei // of each of IndexerQueries
}

// Fee is kafka.Fee.
type Fee struct {
	Signer  graph.Address
	Indexer graph.IndexerID
	Value   graph.Wei
	Time    time.Time
}

// DecodeQuery reads a value of the queries topic. The result is never nil.
func DecodeQuery(value []byte) (*Query, error) {
	q := &Query{}
	if err := proto.Unmarshal(value, &q.ClientQuery); err != nil {
		return q, fmt.Errorf("not a query record: %w", err)
	}
	err := cmp.Or(fill(q.Signer[:], q.ReceiptSigner, "receipt_signer"), checkAmount(q.TotalFeesUsd, "total_fees_usd"))
	q.Fees = make([]graph.Wei, len(q.IndexerQueries))
	var id [32]byte
	for i := 0; err == nil && i < len(q.Fees); i++ {
		a := q.IndexerQueries[i]
		q.Fees[i], err = decodeFee(a.FeeWei, a.FeeGrt)
		err = errors.Join(err, fill(id[:20], a.Indexer, "indexer"), fill(id[:], a.Deployment, "deployment"), fill(id[:20], a.Allocation, "allocation"))
	}
	return q, err
}

// NamedDeployment returns the record's own deployment field, or nil. One of the
// wrong size counts as absent: a bad label is no reason to lose the fees.
func (q *Query) NamedDeployment() *graph.DeploymentID {
	if len(q.Deployment) != len(graph.DeploymentID{}) {
		return nil
	}
	return new(graph.DeploymentID(q.Deployment))
}

// DecodeIndexerFees reads a value of the indexer fees topic, and its rows as fees.
func DecodeIndexerFees(value []byte) (*gatewaypb.IndexerFeesHourly, []Fee, error) {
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
