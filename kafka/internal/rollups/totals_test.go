package rollups

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/wire"
)

func TestReusedAnswersAreBilledWithoutFees(t *testing.T) {
	asked, other := graph.DeploymentID{}, graph.DeploymentID{1}
	totals := newHourTotals()
	add := func(result string, deployment []byte, attempts []*gatewaypb.IndexerQuery) {
		query := testQuery()
		query.Result, query.Deployment, query.IndexerQueries = result, deployment, attempts
		totals.add(cluster.Record{}, must(wire.DecodeQuery(must(proto.Marshal(query)))))
	}
	add("success", other[:], testQuery().IndexerQueries) // the first attempt decides
	add("success", asked[:], nil)
	add("success", other[:], nil)
	// None of these counts.
	add("success", nil, nil)
	add("success", other[:31], nil)
	add("bad indexers: {}", other[:], nil)

	want := &gatewaypb.ClientFeesHourly{Aggregations: []*gatewaypb.ClientFees{
		{Deployment: asked.String(), QueryCount: 2, SuccessRate: 1, FeeWei: "14", FeesGrt: graph.NewWei(14).GRT()},
		{Deployment: other.String(), QueryCount: 1, SuccessRate: 1, FeeWei: "0"},
	}}
	if got := (&gatewaypb.ClientFeesHourly{Aggregations: totals.clientRows()}); !proto.Equal(got, want) {
		t.Errorf("client rows are %v, want %v", got, want)
	}
	if fees, qos := totals.feeRows(), totals.qosRows(); len(fees) != 1 || fees[0].FeeWei != "14" || len(qos) != 1 || qos[0].FailureCount != 2 {
		t.Errorf("the indexers' rows are %v and %v, want those of the one search", fees, qos)
	}
}
