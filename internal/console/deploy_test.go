package console_test

import (
	"encoding/json"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v2"

	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/surface"
)

var (
	// notMetrics are PromQL's label sets, ranges, strings, groupings, functions, keywords and numbers.
	notMetrics = regexp.MustCompile(`\{[^}]*\}|\[[^]]*\]|"[^"]*"|\b(by|on|group_left) \([^)]*\)|\w+\(|\b(sum|min|max|group|and|or|unless|up|\d[\d.e]*)\b`)
	identifier = regexp.MustCompile(`\w+`)
	scraped    = regexp.MustCompile(`(?m)^\w+`)
)

// exportedMetrics are those that a gateway shows, and those that the code registers
// for a part that this gateway lacks: Redis, Kafka, x402 and the companion services.
func exportedMetrics(t *testing.T, g *gatewaytest.Gateway) map[string]bool {
	names := map[string]bool{}
	for _, name := range scraped.FindAllString(string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body), -1) {
		names[name] = true
	}
	// Not on every system, but registered on all.
	names["process_cpu_seconds_total"], names["process_resident_memory_bytes"] = true, true
	for _, name := range surface.Metrics(t, os.DirFS("../..")) {
		names[name] = true
	}
	return names
}

func deployedExpressions(t *testing.T) (dashboard, alerts []string) {
	type expressions []struct{ Expr string }
	var grafana struct {
		Panels []struct{ Targets expressions }
	}
	if err := json.Unmarshal(must(os.ReadFile("../../deploy/grafana.json")), &grafana); err != nil {
		t.Fatal(err)
	}
	for _, panel := range grafana.Panels {
		for _, target := range panel.Targets {
			dashboard = append(dashboard, target.Expr)
		}
	}
	var prometheus struct{ Groups []struct{ Rules expressions } }
	if err := yaml.Unmarshal(must(os.ReadFile("../../deploy/alerts.yml")), &prometheus); err != nil {
		t.Fatal(err)
	}
	for _, group := range prometheus.Groups {
		for _, rule := range group.Rules {
			alerts = append(alerts, rule.Expr)
		}
	}
	return dashboard, alerts
}

func TestDashboardAndAlertsNameOnlyOurMetrics(t *testing.T) {
	onFakeTime(t, devnet.Options{Indexers: named("a")}, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Query(t, devnet.Query).Answer(t)
		exported := exportedMetrics(t, g)
		dashboard, alerts := deployedExpressions(t)
		if len(dashboard) == 0 || len(alerts) == 0 {
			t.Fatalf("found %d expressions in the dashboard and %d in the rules", len(dashboard), len(alerts))
		}
		for _, expression := range append(dashboard, alerts...) {
			names := identifier.FindAllString(notMetrics.ReplaceAllString(expression, " "), -1)
			if len(names) == 0 {
				t.Errorf("no metric in %q", expression)
			}
			for _, name := range names {
				if !exported[name] {
					t.Errorf("nothing exports %s, in %q", name, expression)
				}
			}
		}
	})
}

// increase() and rate() miss the first event of a series that is born at 1.
func TestCountersOfAlertsExistBeforeTheirFirstEvent(t *testing.T) {
	t.Parallel()
	facilitatorURL, stop, err := facilitator.New().Listen()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { stop() })
	g := gatewaytest.Start(t, devnet.Options{Indexers: named("a")}, func(s gatewaytest.Settings) {
		s["store"], s["x402"] = "embedded", facilitator.Config(facilitatorURL)
	})
	lines := strings.Split(string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body), "\n")
	_, alerts := deployedExpressions(t)
	counters := regexp.MustCompile(`(?:increase|rate)\((gw_\w+)(?:\{(.*?)\})?\[`).FindAllStringSubmatch(strings.Join(alerts, "\n"), -1)
	if len(counters) == 0 {
		t.Fatal("the rules have no counters")
	}
	for _, counter := range counters {
		name, label := counter[1], counter[2]
		exists := slices.ContainsFunc(lines, func(line string) bool { return scraped.FindString(line) == name && strings.Contains(line, label) })
		if !exists && !strings.HasPrefix(name, "gw_rollups_") { // of another process
			t.Errorf("a new gateway lacks %s{%s}", name, label)
		}
	}
}
