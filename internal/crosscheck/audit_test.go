package crosscheck_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/standing"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestAFastIndexerThatDropsARowStopsWinningUntilItIsMended(t *testing.T) {
	for name, world := range map[string]struct {
		options devnet.Options
		edit    editor
	}{
		"at one block":   {options: devnet.Options{Indexers: ranked(3)}},
		"blocks apart":   {options: devnet.Options{Indexers: blocksApart()}},
		"a slow chain":   {options: devnet.Options{Indexers: ranked(3), BlockTime: 12 * time.Second}},
		"a fast chain":   {options: devnet.Options{Indexers: ranked(3), BlockTime: 250 * time.Millisecond}},
		"among seven":    {options: devnet.Options{Indexers: ranked(7)}},
		"with own nodes": {devnet.Options{Indexers: ranked(3)}, owning(3)},
	} {
		t.Run(name, func(t *testing.T) {
			audited(t, world.options, world.edit, func(t *testing.T, g *gatewaytest.Gateway) {
				wrongAnswers(t, g, 10, 100*time.Millisecond) // so that its speed is known
				time.Sleep(10 * time.Second)
				culprit := g.Net.Indexers()[0]
				culprit.SetFault(devnet.FaultDropsRow)
				if wrongAnswers(t, g, 20, 400*time.Millisecond) == 0 {
					t.Fatal("it never won, so the test shows nothing")
				}
				wantAgreement(t, g, standing.Outvoted, 1)
				if wrong := wrongAnswers(t, g, 600, time.Second); wrong > 0 {
					t.Errorf("%d wrong answers after ten seconds", wrong)
				}

				culprit.SetFault(devnet.FaultNone)
				wrongAnswers(t, g, 18, 10*time.Second)
				wantAgreement(t, g, "", 0)
				before := culprit.Queries()
				if wrongAnswers(t, g, 100, time.Second); culprit.Queries() < before+10 {
					t.Errorf("it got %d of 100 queries once mended", culprit.Queries()-before)
				}
			})
		})
	}
}

func TestAFindingIsShownAndItsAuditsAreTheOperators(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(3)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		culprit := g.Net.Indexers()[0]
		culprit.SetFault(devnet.FaultDropsRow)
		wrongAnswers(t, g, 5, time.Second)
		report := g.App.Auditor().Report()
		if len(report.Findings) != 1 || report.FeesUSD == 0 {
			t.Fatalf("got %+v", report)
		}
		f := report.Findings[0]
		if f.Blamed[0] != culprit.ID() || !strings.HasPrefix(f.Path, "tokens") || f.Evidence == "" || len(f.Sides[1].Indexers) != 2 || f.Sides[0].Value == f.Sides[1].Value {
			t.Errorf("got %+v", f)
		}
		explained := string(g.Post(t, gatewaytest.SubgraphPath(g.Net)+"/explain", devnet.Query).Body)
		metrics := string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body)
		usage := string(g.Do(t, http.MethodGet, "/api/usage", "").Body)
		g.Stop()
		for text, wants := range map[string][]string{
			explained: {`"agreement":"outvoted"`, `"reserve":true,"reason":"disagrees"`},
			metrics:   {"gw_cross_check_blamed_indexers 1\n", `gw_cross_check_audits_total{result="outvoted"} 1`, "gw_client_query_ok 5\n"},
			usage:     {`"queries":5,`},
			g.Log():   {`"user_address":"cross-check"`, "indexers' answers differ"},
		} {
			for _, want := range wants {
				if !strings.Contains(text, want) {
					t.Errorf("no %s in %.2000s", want, text)
				}
			}
		}
	})
}

func TestAnOutvotedIndexerIsTheLastResort(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(3)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		indexers := g.Net.Indexers()
		indexers[0].SetFault(devnet.FaultDropsRow)
		wrongAnswers(t, g, 5, time.Second)
		for fault, wrong := range map[devnet.Fault]int{devnet.FaultSlow: 0, devnet.Fault5xx: 1} {
			indexers[1].SetFault(fault)
			indexers[2].SetFault(fault)
			if got := wrongAnswers(t, g, 1, 5*time.Second); got != wrong {
				t.Errorf("with the others %s it gave %d answers, want %d", fault, got, wrong)
			}
		}
	})
}

func TestOneAgainstOneBlamesNobody(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(2)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
		wrongAnswers(t, g, 60, 10*time.Second)
		wantAgreement(t, g, standing.Disputed, 0)
		g.Net.Indexers()[0].SetFault(devnet.FaultNone)
		wrongAnswers(t, g, 30, 10*time.Second)
		wantAgreement(t, g, "", 0)
	})
}

func TestASubgraphOnWhichAllDifferIsLeftAlone(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(3)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
		g.Net.Indexers()[1].SetFault(devnet.FaultWrongPOI)
		for range 300 {
			g.Query(t, devnet.Query)
			time.Sleep(10 * time.Second)
		}
		wantAgreement(t, g, standing.NotDeterministic, 0)
		if audits := g.App.Auditor().Report().Audits; audits != 1 {
			t.Errorf("%d audits, want 1", audits)
		}
	})
}

func TestTwoCannotFrameAThirdAmongFive(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(5)}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		indexers := g.Net.Indexers()
		indexers[0].SetFault(devnet.FaultDropsRow)
		indexers[1].SetFault(devnet.FaultDropsRow)
		// Nor can a client choose the jury.
		wrongAnswers(t, g, 5, time.Second, "graph-exclude-indexers", fmt.Sprint(indexers[3].ID(), ",", indexers[4].ID()))
		_, blamed := statusOf(t, g)
		for _, id := range blamed {
			if id != indexers[0].ID() && id != indexers[1].ID() {
				t.Errorf("%s is blamed", id)
			}
		}
		wantAgreement(t, g, standing.Outvoted, 2)
	})
}

func TestASampleCoversLoneAnswers(t *testing.T) {
	often := func(s gatewaytest.Settings) { s["cross_check"] = map[string]any{"budget_share": 0.5} }
	t.Run("hedged", func(t *testing.T) {
		edit := func(_ *devnet.Network, s gatewaytest.Settings) { often(s); s["fanout"] = "hedged" }
		audited(t, devnet.Options{Indexers: ranked(3)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
			g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
			wrongAnswers(t, g, 400, 100*time.Millisecond)
			wantAgreement(t, g, standing.Outvoted, 1)
		})
	})
	t.Run("strangers do not outvote an own node", func(t *testing.T) {
		edit := func(network *devnet.Network, s gatewaytest.Settings) { often(s); owning(1)(network, s) }
		audited(t, devnet.Options{Indexers: ranked(3)}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
			for _, stranger := range g.Net.Indexers()[1:] {
				stranger.SetFault(devnet.FaultDropsRow)
			}
			blocked := g.Net.Indexers()[0].ID().String() // its node is also on the network
			if wrong := wrongAnswers(t, g, 400, 100*time.Millisecond, "graph-exclude-indexers", blocked); wrong > 0 {
				t.Errorf("%d wrong answers", wrong)
			}
			wantAgreement(t, g, standing.Disputed, 0)
		})
	})
}

func TestNoShareComparesButNeverAudits(t *testing.T) {
	audited(t, devnet.Options{Indexers: ranked(3)}, unaudited, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
		wrongAnswers(t, g, 20, time.Second)
		count, _ := g.Net.Totals()
		if r := g.App.Auditor().Report(); r.Compared != 20 || r.Differed != 20 || r.Audits != 0 || count != 60 {
			t.Errorf("got %+v and %d receipts", r, count)
		}
	})
}

func TestNoClientCanExhaustTheAudits(t *testing.T) {
	const otherKey = "0123456789abcdef0123456789abcdef"
	edit := func(_ *devnet.Network, s gatewaytest.Settings) {
		s["api_keys"] = []map[string]any{{"key": devnet.APIKey}, {"key": otherKey}}
	}
	audited(t, devnet.Options{Indexers: blocksApart()}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
		for i := range 500 { // each is a new suspicion
			g.Query(t, fmt.Sprintf("{ _meta { block { number } } a%d: tokens(first: 1) { id } }", i), "Authorization", "Bearer "+otherKey)
			time.Sleep(200 * time.Millisecond)
		}
		if audits := g.App.Auditor().Report().Audits; audits < 10 || audits > 25 {
			t.Errorf("one key got %d audits", audits)
		}
		g.Net.Indexers()[0].SetFault(devnet.FaultDropsRow)
		wrongAnswers(t, g, 5, time.Second)
		wantAgreement(t, g, standing.Outvoted, 1)
	})
}

// BenchmarkObserve is the worst case: every query raises a suspicion.
func BenchmarkObserve(b *testing.B) {
	auditor := gatewaytest.Start(b, devnet.Options{InMemory: true}, gatewaytest.Audited).App.Auditor()
	round := dispatch.Round{Grant: auth.Anonymous(devnet.APIKey, ""), Request: &graphql.Request{Query: devnet.Query}, Spent: 20_000, Asked: 3, Match: dispatch.AtOdds}
	for b.Loop() {
		auditor.Observe(&round)
	}
}
