package console_test

import (
	"encoding/json"
	"io/fs"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"gopkg.in/yaml.v2"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

var (
	// notMetrics are PromQL's label sets, ranges, groupings, functions, keywords and numbers.
	notMetrics = regexp.MustCompile(`\{[^}]*\}|\[[^]]*\]|\b(by|on) \([^)]*\)|\w+\(|\b(sum|and|or|unless|up|\d[\d.e]*)\b`)
	identifier = regexp.MustCompile(`\w+`)
	scraped    = regexp.MustCompile(`(?m)^\w+`)
	// declared finds a name, beside its help text, in the code that registers it.
	declared = regexp.MustCompile(`(?:Name: +|\()"([a-z0-9]+_[a-z0-9_]+)",\s+(?:Help: +)?"`)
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
	repository := os.DirFS("../..")
	for _, pattern := range []string{"*/*.go", "*/*/*.go"} {
		for _, path := range must(fs.Glob(repository, pattern)) {
			source := string(must(fs.ReadFile(repository, path)))
			if strings.HasSuffix(path, "_test.go") || !strings.Contains(source, "client_golang/prometheus") {
				continue
			}
			for _, match := range declared.FindAllStringSubmatch(source, -1) {
				names[match[1]] = true
			}
		}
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
