package crosscheck_test

import (
	"encoding/base64"
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// unaudited leaves a wrong indexer among the voters.
func unaudited(_ *devnet.Network, s gatewaytest.Settings) {
	s["cross_check"] = map[string]any{"budget_share": 0}
}

func blocksApart() []devnet.IndexerSpec {
	specs := ranked(3)
	specs[1].Lag, specs[2].Lag = 2*time.Second, 5*time.Second
	return specs
}

func TestNoClientWithAQuorumSeesAWrongAnswer(t *testing.T) {
	hedged := func(n *devnet.Network, s gatewaytest.Settings) { unaudited(n, s); s["fanout"] = "hedged" }
	own := func(n *devnet.Network, s gatewaytest.Settings) { unaudited(n, s); owning(1)(n, s) }
	for name, edit := range map[string]editor{"audited": nil, "parallel": unaudited, "hedged": hedged, "one own": own} {
		for place, specs := range map[string][]devnet.IndexerSpec{"at one block": ranked(3), "apart": blocksApart()} {
			t.Run(name+" "+place, func(t *testing.T) {
				if name == "one own" {
					specs[0].CostModel = "default => 1;" // its node must not vote twice
				}
				audited(t, devnet.Options{Indexers: specs}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
					g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
					for range 50 {
						reply := g.Query(t, devnet.Query, "graph-quorum", "2")
						if reply.Answer(t); devnet.LacksRow(reply.Body) || reply.Header.Get("graph-agreement") != "2" {
							t.Fatalf("got %v %s", reply.Header, reply.Body)
						}
						time.Sleep(330 * time.Millisecond)
					}
				})
			})
		}
	}
}

func TestAPinnedAnswerComesWithItsRequestAndItsAge(t *testing.T) {
	audited(t, devnet.Options{Indexers: blocksApart()}, unaudited, func(t *testing.T, g *gatewaytest.Gateway) {
		reply := g.Query(t, devnet.Query, "graph-quorum", "3")
		block := strconv.FormatUint(reply.Answer(t).Block, 10)
		request, err := base64.StdEncoding.DecodeString(reply.Header.Get("graph-request"))
		var attestation graph.Attestation
		if err != nil || json.Unmarshal([]byte(reply.Header.Get("graph-attestation")), &attestation) != nil ||
			attestation.RequestCID != graph.Keccak256(request) || attestation.ResponseCID != graph.Keccak256(reply.Body) {
			t.Errorf("the attestation is not of %s: %v", request, reply.Header)
		}
		// The head is the second highest claim, which is three blocks above the lowest.
		if h := reply.Header; h.Get("graph-pinned-block") != block || h.Get("graph-agreement") != "3" || h.Get("graph-seconds-behind") != "3" ||
			!strings.Contains(h.Get("graph-indexed"), block) || len(reply.Receipts(t)) != 6 {
			t.Errorf("at block %s got %v", block, h)
		}
		var explained struct{ Request string }
		body := g.Post(t, gatewaytest.SubgraphPath(g.Net)+"/explain", devnet.Query, "graph-pinned-block", block).Body
		if json.Unmarshal(body, &explained) != nil || explained.Request != string(request) {
			t.Errorf("explain gave %s", body)
		}

		// Equal answers need no pin, whatever their blocks.
		reply = g.Query(t, "{ tokens(first: 3) { id } }", "graph-quorum", "3")
		if h := reply.Header; h.Get("graph-pinned-block") != "" || h.Get("graph-agreement") != "3" || len(reply.Receipts(t)) != 3 {
			t.Errorf("got %v", h)
		}
		if h := g.Query(t, devnet.Query).Header; h.Get("graph-agreement") != "1" {
			t.Errorf("without a quorum got %v", h)
		}
	})
}

func TestAQuorumKeepsTheClientsOtherWishes(t *testing.T) {
	specs := append(blocksApart(), ranked(4)[3])
	specs[3].Lag = 10 * time.Minute
	audited(t, devnet.Options{Indexers: specs}, unaudited, func(t *testing.T, g *gatewaytest.Gateway) {
		head, laggard := g.Net.Head().Number, g.Net.Indexers()[3].ID().String()
		if got := g.Query(t, devnet.Query, "graph-quorum", "2", "graph-min-block", strconv.FormatUint(head-2, 10)).Answer(t).Block; got < head-2 {
			t.Errorf("block %d is below %d", got, head-2)
		}
		if got := g.Query(t, devnet.Query, "graph-quorum", "2", "graph-prefer-indexers", laggard).Answer(t).Block; got < head-10 {
			t.Errorf("one laggard dragged the answer from %d to %d", head, got)
		}
		if failure := g.Query(t, devnet.Query, "graph-quorum", "3", "graph-max-seconds-behind", "3").Failure(); failure == nil || failure.Extensions.Code != "NO_QUORUM" {
			t.Errorf("got %+v", failure)
		}
	})
}

func TestNoQuorumTellsWhoSaidWhat(t *testing.T) {
	edit := func(n *devnet.Network, s gatewaytest.Settings) {
		unaudited(n, s)
		s["key_defaults"] = map[string]any{"quorum": 3}
	}
	audited(t, devnet.Options{Indexers: ranked(4)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		indexers := g.Net.Indexers()
		indexers[0].SetFault(devnet.FaultDropsRow)
		indexers[3].SetFault(devnet.Fault5xx)
		reply := g.Query(t, devnet.Query, "graph-quorum", "2") // a header cannot lower the key's
		failure := reply.Failure()
		if failure == nil || failure.Extensions.Code != "NO_QUORUM" || !failure.Extensions.Retryable || !strings.Contains(failure.Message, "3 indexers must agree, and 2 did") {
			t.Fatalf("got %s", reply.Body)
		}
		said := map[graph.IndexerID]string{}
		for _, e := range failure.Extensions.Indexers {
			said[e.Indexer] = e.Detail
		}
		if of := func(i int) string { return said[indexers[i].ID()] }; of(1) != of(2) || of(0) == of(1) || !strings.HasPrefix(of(0), "answered 0x") || of(3) != "BadResponse(502)" {
			t.Errorf("got %s", reply.Body)
		}
	})
}

func TestAQuorumThatCannotBeMetPaysNobody(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(2)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		for value, code := range map[string]string{"3": "NO_QUORUM", "4": "BAD_QUERY", "0": "BAD_QUERY", "two": "BAD_QUERY"} {
			if failure := g.Query(t, devnet.Query, "graph-quorum", value).Failure(); failure == nil || failure.Extensions.Code != code || failure.Extensions.Retryable {
				t.Errorf("graph-quorum %s: got %+v", value, failure)
			}
		}
		if count, _ := g.Net.Totals(); count != 0 {
			t.Errorf("%d receipts", count)
		}
	})
}

func TestAQuorumOutlastsAHungIndexerAndPassesOnAMistake(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(4)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		for _, query := range []string{"{ nothing { id } }", "{ tokens(first: 5000) { id } }"} {
			plain, reply := g.Query(t, query), g.Query(t, query, "graph-quorum", "2")
			if (plain.Failure() == nil) != (reply.Failure() == nil) || len(reply.Receipts(t)) > 3 || strings.Contains(string(reply.Body), "NO_QUORUM") {
				t.Errorf("%s: got %s with %d receipts, and without a quorum %s", query, reply.Body, len(reply.Receipts(t)), plain.Body)
			}
		}
		g.Net.Indexers()[0].SetFault(devnet.FaultHang)
		began := time.Now()
		if g.Query(t, devnet.Query, "graph-quorum", "3").Answer(t); time.Since(began) > 10*time.Second {
			t.Errorf("it took %v", time.Since(began))
		}
	})
}
