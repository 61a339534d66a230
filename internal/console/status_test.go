package console_test

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

// wantStatus checks that the status began within slack after from.
func wantStatus(t *testing.T, p standing.Pair, status standing.Status, reason graph.Reason, from time.Time, slack time.Duration) {
	t.Helper()
	if p.Status != status || p.Reason != reason || p.Since.Before(from.Truncate(time.Second)) || p.Since.After(from.Add(slack)) {
		t.Errorf("got %s (%s) since %v after the change, want %s (%s) since at most %v after it", p.Status, p.Reason, p.Since.Sub(from), status, reason, slack)
	}
}

// Nobody looks between a change and the check, so the gateway must have noticed by itself.
func TestSinceFollowsProbes(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a", "b", "c")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		started := time.Now().Add(-2 * time.Second)
		for _, step := range []struct {
			fault  devnet.Fault
			status standing.Status
			reason graph.Reason
			slack  time.Duration
		}{
			{devnet.FaultStale, standing.StatusSyncing, graph.ReasonTooFarBehind, 30 * time.Second},
			{devnet.FaultNone, standing.StatusReady, "", 30 * time.Second},
			{devnet.FaultFailed, standing.StatusUnhealthy, graph.ReasonFailed, 30 * time.Second},
			{devnet.FaultStale, standing.StatusSyncing, graph.ReasonTooFarBehind, 30 * time.Second},
			{devnet.FaultDown, standing.StatusOffline, graph.ReasonOffline, 100 * time.Second},
			{devnet.FaultNone, standing.StatusReady, "", time.Minute},
		} {
			changed := time.Now()
			g.Net.Indexer("a").SetFault(step.fault)
			time.Sleep(4 * time.Minute)
			wantStatus(t, pairOf(t, g, "a"), step.status, step.reason, changed, step.slack)
		}
		wantStatus(t, pairOf(t, g, "b"), standing.StatusReady, "", started, 2*time.Second)
	})
}

func TestSinceFollowsQueries(t *testing.T) {
	rarely := func(_ *devnet.Network, s gatewaytest.Settings) { s["discovery_interval_seconds"] = 600 }
	onFakeTime(t, devnet.Options{Indexers: named("a")}, rarely, func(t *testing.T, g *gatewaytest.Gateway) {
		ask := func(times int) time.Time {
			time.Sleep(23 * time.Second)
			first := time.Now()
			for range times {
				g.Query(t, devnet.Query)
				time.Sleep(time.Second)
			}
			return first
		}
		first := ask(1)
		ask(1)
		wantStatus(t, pairOf(t, g, "a"), standing.StatusActive, "", first, time.Second)

		g.Net.Indexer("a").SetFault(devnet.Fault5xx)
		first = ask(20)
		wantStatus(t, pairOf(t, g, "a"), standing.StatusUnhealthy, graph.ReasonBadStatus, first, 5*time.Second)

		g.Net.Indexer("a").SetFault(devnet.FaultNone)
		last := ask(1)
		wantStatus(t, pairOf(t, g, "a"), standing.StatusActive, "", last, time.Second)

		time.Sleep(70 * time.Minute) // the record of its answers expires meanwhile
		wantStatus(t, pairOf(t, g, "a"), standing.StatusReady, "", last.Add(5*time.Minute), time.Second)
		public := get[dispatch.TargetStatus](t, g.Client, gatewaytest.SubgraphPath(g.Net)+"/status")
		wantStatus(t, public.Indexers[0], standing.StatusReady, "", last.Add(5*time.Minute), time.Second)
	})
}

func TestSinceOfABlockedPairIgnoresItsHealth(t *testing.T) {
	block := func(n *devnet.Network, s gatewaytest.Settings) {
		s["blocklist"] = []graph.BlockRule{{Deployment: n.Deployment(), Indexer: new(n.Indexer("a").ID())}}
	}
	onFakeTime(t, devnet.Options{Indexers: named("a", "b")}, block, func(t *testing.T, g *gatewaytest.Gateway) {
		started := time.Now().Add(-2 * time.Second)
		time.Sleep(time.Minute)
		g.Net.Indexer("a").SetFault(devnet.FaultFailed)
		time.Sleep(time.Minute)
		wantStatus(t, pairOf(t, g, "a"), standing.StatusBlocked, graph.ReasonBlocked, started, 2*time.Second)
	})
}

func TestSubgraphShowsTheVersionThatQueriesGet(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a", "b")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		check := func(want graph.DeploymentID, newestStatus string) {
			t.Helper()
			time.Sleep(time.Minute)
			served := g.Query(t, devnet.Query).Answer(t).Deployment
			time.Sleep(time.Second)
			subgraph := get[struct {
				Status, Serving string
				Versions        page[summary]
			}](t, g.Private, "/network/subgraphs/"+g.Net.Subgraph().String())
			if served != want || subgraph.Serving != want.String() || subgraph.Status != "active" || subgraph.Versions.Items[0].Status != newestStatus {
				t.Errorf("want %s, and the newest version %s; a query got %s, and the API says %+v", want, newestStatus, served, subgraph)
			}
		}
		old, next := g.Net.Deployment(), g.Net.PublishVersion()
		check(old, "syncing")
		g.Net.FinishSync()
		check(next, "active")
	})
}

func TestExplainPicksAsAQueryDoesAndPaysNobody(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a", "b", "c", "stale", "excluded")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexer("stale").SetFault(devnet.FaultStale)
		time.Sleep(time.Minute)
		exclude := []string{"graph-exclude-indexers", g.Net.Indexer("excluded").ID().String()}
		var plan dispatch.Explanation
		if err := json.Unmarshal(g.Post(t, gatewaytest.SubgraphPath(g.Net)+"/explain", devnet.Query, exclude...).Body, &plan); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second)
		usage := get[struct{ Queries int }](t, g.Client, "/api/usage")
		if receipts, _ := g.Net.Totals(); receipts != 0 || usage.Queries != 0 {
			t.Fatalf("explain sent %d receipts and counted %d queries", receipts, usage.Queries)
		}

		var planned, paid []string
		reasons := map[graph.IndexerID]graph.Reason{}
		for _, c := range plan.Candidates {
			if reasons[c.Indexer] = c.Reason; c.Picked {
				planned = append(planned, c.Indexer.String()+" "+c.Fee.String())
			} else if c.Reason == "" {
				t.Errorf("%s is left out without a reason", c.Indexer)
			}
		}
		for _, receipt := range g.Query(t, devnet.Query, exclude...).Receipts(t) {
			paid = append(paid, receipt.Indexer.String()+" "+receipt.Value.String())
		}
		if len(planned) == 0 || !slices.Equal(planned, paid) {
			t.Errorf("explain picks %v, the query paid %v", planned, paid)
		}
		if reasons[g.Net.Indexer("stale").ID()] != graph.ReasonTooFarBehind || reasons[g.Net.Indexer("excluded").ID()] != graph.ReasonExcluded {
			t.Errorf("reasons: %v", reasons)
		}
	})
}
