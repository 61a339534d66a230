package rollups

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/wire"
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
	first   cluster.Offsets // of the earliest such query in each partition
	clients map[clientGroup]clientTotals
	fees    map[feeGroup]graph.Wei
	qos     map[qosGroup]qosTotals
}

func newHourTotals() *hourTotals {
	return &hourTotals{first: cluster.Offsets{}, clients: map[clientGroup]clientTotals{}, fees: map[feeGroup]graph.Wei{}, qos: map[qosGroup]qosTotals{}}
}

func (h *hourTotals) add(record cluster.Record, query *wire.Query) {
	if _, ok := h.first[record.Partition]; !ok {
		h.first[record.Partition] = record.Offset
	}
	deployment, billed := billedUnder(query)
	if !billed {
		return
	}
	group := clientGroup{label(query.GatewayId), label(query.UserId), label(query.ApiKey), deployment}
	client := h.clients[group]
	client.usd += query.TotalFeesUsd
	client.queries++
	client.successes += successes(query.Result)
	client.inMS += uint64(query.ResponseTimeMs)
	for i, fee := range query.Fees {
		client.fees = client.fees.Add(fee)
		h.addAttempt(query.IndexerQueries[i], fee, query.Signer)
	}
	h.clients[group] = client
}

// billedUnder returns the deployment of a query's client row. A query has none
// if no indexer was asked, unless it got a reused answer.
func billedUnder(query *wire.Query) (graph.DeploymentID, bool) {
	if len(query.IndexerQueries) > 0 {
		return graph.DeploymentID(query.IndexerQueries[0].Deployment), true
	}
	if named := query.NamedDeployment(); named != nil && successes(query.Result) > 0 {
		return *named, true
	}
	return graph.DeploymentID{}, false
}

func (h *hourTotals) addAttempt(attempt *gatewaypb.IndexerQuery, fee graph.Wei, signer graph.Address) {
	payee := feeGroup{signer, graph.IndexerID(attempt.Indexer)}
	h.fees[payee] = h.fees[payee].Add(fee)

	group := qosGroup{graph.AllocationID(attempt.Allocation), graph.DeploymentID(attempt.Deployment), payee.indexer}
	qos := h.qos[group]
	if qos.attempts == 0 {
		qos.chain = label(attempt.IndexedChain)
	}
	qos.fees = qos.fees.Add(fee)
	qos.attempts++
	qos.successes += successes(attempt.Result)
	qos.inMS += uint64(attempt.ResponseTimeMs)
	qos.secondsBehind += uint64(attempt.SecondsBehind)
	h.qos[group] = qos
}

// label bounds a text from the topic, so that no row is too large to write.
func label(s string) string {
	if len(s) > wire.MaxText {
		return text.Clip(s, wire.MaxText)
	}
	return s
}

func successes(result string) uint64 {
	if result == "success" {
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
