package check

import (
	"strings"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

func TestTheIndexersWordsChooseTheRemedyBeforeTheReasonDoes(t *testing.T) {
	cases := []struct {
		reason     graph.Reason
		says, want string
	}{
		{graph.ReasonAllocationRefused, "Receipt allocation ID `0x01` is not eligible for this indexer", "passes within a minute or two"},
		{graph.ReasonAllocationRefused, "Closing RAV already redeemed for collection 0x01 of payer 0x02", "collected its last payment"},
		{graph.ReasonBadStatus, "Invalid service_provider: receipt is not addressed to this indexer", "another indexer's service"},
		{graph.ReasonBadStatus, "Invalid payer: receipt claims payer 0x01 but signer is authorized for 0x02", "receipts.payer"},
		{graph.ReasonBadStatus, "Invalid data_service: 03 is not allowed for this indexer", "subgraph_service"},
		{graph.ReasonNoAttestation, "Failed to process query: error sending request", "graph-node is down"},
		{graph.ReasonOffline, `/status: status 502 {"message":"Internal server error: error sending request"}`, "its URL answers"},
		{graph.ReasonBadStatus, "Bad Gateway", "queries go to the others"},
	}
	for _, c := range cases {
		got := remedy(dispatch.IndexerError{Exclusion: graph.Exclusion{Reason: c.reason}, Says: c.says}, false)
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want a remedy with %q", c.says, got, c.want)
		}
	}
}
