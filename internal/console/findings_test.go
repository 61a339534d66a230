package console_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/console"
	"graphgateway/internal/crosscheck"
	"graphgateway/internal/devnet"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

const crossChecksPath = "/console/cross-checks"

type crossChecks struct {
	Compared, Differed, Audits int
	FeesUSD                    float64 `json:"fees_usd"`
	Verdicts                   map[standing.Agreement]int
	Findings                   page[finding]
}

type finding struct {
	Deployment graph.DeploymentID
	Verdict    standing.Agreement
	Path       string
	Sides      []struct {
		Indexers []summary
		Value    string
		Blamed   bool
	}
}

// everyVerdict is a console whose findings are about indexers that it does not know, and that answer in markup.
func everyVerdict() http.Handler {
	side := func(id byte, value string) crosscheck.Side {
		return crosscheck.Side{Indexers: []graph.IndexerID{{id}}, Value: value}
	}
	majority := crosscheck.Side{Indexers: []graph.IndexerID{{1}, {2}}, Value: `{"id":"7","symbol":"` + markup + `","txCount":"1200"}`}
	blamed := side(3, "")
	blamed.Blamed = true
	long := `"` + strings.Repeat("1234567890", 20)
	found := func(id byte, verdict standing.Agreement, age time.Duration, path string, sides ...crosscheck.Side) crosscheck.Finding {
		return crosscheck.Finding{Deployment: graph.DeploymentID{id}, Verdict: verdict, Since: time.Now().Add(-age), Block: 21_000_000, Path: path, Sides: sides}
	}
	report := crosscheck.Report{Compared: 5000, Differed: 300, Audits: 40, FeesUSD: 0.002, Findings: []crosscheck.Finding{
		found(1, standing.NotDeterministic, 0, "search[0].rank", side(1, `"0.91"`), side(2, `"0.92"`), side(3, `"0.9"`)),
		found(2, standing.Disputed, time.Hour, "pool.liquidity", side(1, long+`1"`), side(2, long+`2"`)),
		found(3, standing.Disputed, time.Minute, errorMarkup, side(1, `"a😀b"`), side(2, `"a😁b"`)),
		found(4, standing.Outvoted, 2*time.Hour, "tokens[2]", blamed, majority),
		found(4, standing.Outvoted, 3*time.Hour, "tokens[2]", crosscheck.Side{Indexers: []graph.IndexerID{{4}}, Blamed: true}, majority),
	}}
	return console.New(console.Options{
		Metrics: http.NotFoundHandler(), AuditShare: 0.01,
		Snapshot:    func() *discovery.Snapshot { return new(discovery.Snapshot) },
		CrossChecks: func() crosscheck.Report { return report },
	})
}

func TestFindingsAreListedGravestThenNewestFirst(t *testing.T) {
	client := gatewaytest.Direct(everyVerdict())
	for query, want := range map[string][]byte{
		"":                {4, 4, 3, 2, 1},
		"?skip=1&limit=2": {4, 3},
		"?search=" + graph.DeploymentID{2}.String(): {2},
		"?search=" + graph.DeploymentID{9}.String(): nil,
	} {
		checks := get[crossChecks](t, client, crossChecksPath+query)
		var got []byte
		for _, f := range checks.Findings.Items {
			got = append(got, f.Deployment[0])
		}
		if !slices.Equal(got, want) || checks.Verdicts[standing.Disputed] != 2 || checks.Verdicts[standing.Outvoted] != 1 {
			t.Errorf("%q lists %v and counts %v, want %v on 2 disputed deployments and 1 outvoted", query, got, checks.Verdicts, want)
		}
	}
	for _, query := range []string{"?status=active", "?limit=0", "?verdict=disputed"} {
		if reply := client.Do(t, http.MethodGet, crossChecksPath+query, ""); reply.Status != http.StatusBadRequest {
			t.Errorf("%q: status %d: %s", query, reply.Status, reply.Body)
		}
	}
}

// awaitFinding sends queries until audits have found something.
func awaitFinding(t *testing.T, public, private gatewaytest.Client, network *devnet.Network) (checks crossChecks) {
	t.Helper()
	eventually(t, "a finding", func() bool {
		public.Post(t, gatewaytest.SubgraphPath(network), devnet.Query)
		checks = get[crossChecks](t, private, crossChecksPath)
		return checks.Findings.Total > 0
	})
	return checks
}

func TestOutvotedIndexerShowsWhereverItsDeploymentDoes(t *testing.T) {
	audited := func(_ *devnet.Network, s gatewaytest.Settings) { gatewaytest.Audited(s) }
	onFakeTime(t, devnet.Options{Indexers: named("wrong", "b", "c")}, audited, func(t *testing.T, g *gatewaytest.Gateway) {
		wrong := g.Net.Indexer("wrong")
		pages := []string{
			"deployments", "deployments/" + g.Net.Deployment().String(), "subgraphs", "subgraphs/" + g.Net.Subgraph().String(), "indexers/" + wrong.ID().String(),
		}
		wantMarks := func(want bool) {
			t.Helper()
			for _, path := range pages {
				if body := g.Private.Do(t, http.MethodGet, "/network/"+path, "").Body; strings.Contains(string(body), `"agreement":"outvoted"`) != want {
					t.Errorf("%s: want a mark: %t: %s", path, want, body)
				}
			}
		}
		wantMarks(false)
		wrong.SetFault(devnet.FaultDropsRow)
		checks := awaitFinding(t, g.Client, g.Private, g.Net)
		wantMarks(true)
		if pair := pairOf(t, g, "wrong"); pair.Status != standing.StatusUnhealthy || pair.Reason != graph.ReasonDisagrees {
			t.Errorf("its pair is %s (%s)", pair.Status, pair.Reason)
		}
		found := checks.Findings.Items[0]
		if found.Verdict != standing.Outvoted || !strings.Contains(found.Path, "tokens") || len(found.Sides) != 2 || found.Sides[0].Value == found.Sides[1].Value {
			t.Fatalf("finding: %+v", found)
		}
		for _, side := range found.Sides {
			if first := side.Indexers[0]; side.Blamed != (first.ID == wrong.ID().String()) || first.URL == "" {
				t.Errorf("side: %+v", side)
			}
		}
		if checks.Differed == 0 || checks.Compared < checks.Differed || checks.Audits == 0 || checks.FeesUSD == 0 {
			t.Errorf("totals: %+v", checks)
		}
		if body := g.Private.Do(t, http.MethodGet, crossChecksPath, "").Body; strings.Contains(string(body), "first:") {
			t.Errorf("the query shows: %s", body)
		}
	})
}
