package kafka

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
	"graphgateway/internal/pb/gatewaypb"
)

type clientGroup struct {
	gatewayID, user, apiKey string
	deployment              graph.DeploymentID
}

type clientTotals struct {
	fees                     graph.Wei
	usd                      float64
	queries, successes, inMS uint64
}

type feeGroup struct {
	signer  graph.Address
	indexer graph.IndexerID
}

type qosGroup struct {
	allocation graph.AllocationID
	deployment graph.DeploymentID
	indexer    graph.IndexerID // an allocation has only one, so this splits no row
}

type qosTotals struct {
	chain                                    string
	fees                                     graph.Wei
	attempts, successes, inMS, secondsBehind uint64
}

// hourTotals sums the queries of one hour that are not written yet.
type hourTotals struct {
	first   offsets // of the earliest such query in each partition
	clients map[clientGroup]clientTotals
	fees    map[feeGroup]graph.Wei
	qos     map[qosGroup]qosTotals
}

func newHourTotals() *hourTotals {
	return &hourTotals{first: offsets{}, clients: map[clientGroup]clientTotals{}, fees: map[feeGroup]graph.Wei{}, qos: map[qosGroup]qosTotals{}}
}

func (h *hourTotals) add(record Record, query *Query, signer graph.Address) {
	if _, ok := h.first[record.Partition]; !ok {
		h.first[record.Partition] = record.Offset
	}
	if len(query.Attempts) == 0 {
		return
	}
	group := clientGroup{label(query.GatewayID), label(query.User), label(query.APIKey), query.Attempts[0].Deployment}
	client := h.clients[group]
	client.usd += query.TotalFeesUSD
	client.queries++
	client.successes += successes(query.Result)
	client.inMS += uint64(query.ResponseTime.Milliseconds())
	for i := range query.Attempts {
		client.fees = client.fees.Add(query.Attempts[i].Fee)
		h.addAttempt(&query.Attempts[i], signer)
	}
	h.clients[group] = client
}

func (h *hourTotals) addAttempt(attempt *Attempt, signer graph.Address) {
	payee := feeGroup{signer, attempt.Indexer}
	h.fees[payee] = h.fees[payee].Add(attempt.Fee)

	group := qosGroup{attempt.Allocation, attempt.Deployment, attempt.Indexer}
	qos := h.qos[group]
	if qos.attempts == 0 {
		qos.chain = label(attempt.Chain)
	}
	qos.fees = qos.fees.Add(attempt.Fee)
	qos.attempts++
	qos.successes += successes(attempt.Result)
	qos.inMS += uint64(attempt.ResponseTime.Milliseconds())
	qos.secondsBehind += uint64(attempt.Behind.Seconds())
	h.qos[group] = qos
}

// label bounds a text from the topic, so that no row is too large to write.
func label(s string) string {
	if len(s) > maxText {
		return text.Clip(s, maxText)
	}
	return s
}

func successes(result string) uint64 {
	if result == resultSuccess {
		return 1
	}
	return 0
}

func (h *hourTotals) clientRows() (rows []*gatewaypb.ClientFees) {
	order := func(a, b clientGroup) int {
		return cmp.Or(strings.Compare(a.gatewayID, b.gatewayID), strings.Compare(a.user, b.user),
			strings.Compare(a.apiKey, b.apiKey), bytes.Compare(a.deployment[:], b.deployment[:]))
	}
	for _, group := range slices.SortedFunc(maps.Keys(h.clients), order) {
		totals := h.clients[group]
		rows = append(rows, &gatewaypb.ClientFees{
			GatewayId:         group.gatewayID,
			UserId:            group.user,
			ApiKey:            group.apiKey,
			Deployment:        group.deployment.String(),
			FeesGrt:           totals.fees.GRT(),
			FeesUsd:           totals.usd,
			QueryCount:        uint32(totals.queries),
			SuccessRate:       float32(float64(totals.successes) / float64(totals.queries)),
			AvgResponseTimeMs: uint32(totals.inMS / totals.queries),
			FeeWei:            totals.fees.String(),
		})
	}
	return rows
}

func (h *hourTotals) feeRows() (rows []*gatewaypb.IndexerFees) {
	order := func(a, b feeGroup) int {
		return cmp.Or(bytes.Compare(a.signer[:], b.signer[:]), a.indexer.Compare(b.indexer))
	}
	for _, group := range slices.SortedFunc(maps.Keys(h.fees), order) {
		fees := h.fees[group]
		rows = append(rows, &gatewaypb.IndexerFees{Signer: group.signer[:], Receiver: group.indexer[:], FeesGrt: fees.GRT(), FeeWei: fees.String()})
	}
	return rows
}

func (h *hourTotals) qosRows() (rows []*gatewaypb.IndexerQos) {
	order := func(a, b qosGroup) int {
		return cmp.Or(bytes.Compare(a.allocation[:], b.allocation[:]), bytes.Compare(a.deployment[:], b.deployment[:]), a.indexer.Compare(b.indexer))
	}
	for _, group := range slices.SortedFunc(maps.Keys(h.qos), order) {
		totals := h.qos[group]
		rows = append(rows, &gatewaypb.IndexerQos{
			Indexer:          group.allocation[:],
			Deployment:       group.deployment.String(),
			Chain:            totals.chain,
			SuccessCount:     uint32(totals.successes),
			FailureCount:     uint32(totals.attempts - totals.successes),
			AvgSecondsBehind: totals.secondsBehind / totals.attempts,
			AvgLatencyMs:     uint32(totals.inMS / totals.attempts),
			AvgFeeGrt:        totals.fees.GRT() / float64(totals.attempts),
			IndexerAddress:   group.indexer[:],
		})
	}
	return rows
}
