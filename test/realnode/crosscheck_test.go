package realnode

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
)

// watchedSwaps has rows that never change, and one that shows the block and the fork.
const watchedSwaps = `{ old: swaps(first: 5) { amountUSD } new: swaps(first: 1, orderBy: blockNumber, orderDirection: desc) { id sender } }`

// auditing is the built gateway in front of own nodes of Rich.
type auditing struct {
	gatewaytest.Client
	t       *testing.T
	process *proctest.Process
	path    string
	metrics int // its port
	sent    int
}

func startAuditing(t *testing.T, crossCheck settings, nodes ...*Node) *auditing {
	t.Helper()
	port := porttest.Reserve(t)
	g := &auditing{
		Client: gatewaytest.Client{URL: "http://" + loopback(port), HTTP: client},
		t:      t, path: "/api/deployments/id/" + nodes[0].stack.Deployment(Rich).String(), metrics: porttest.Reserve(t),
	}
	config := withBasics(t, own(nodes, Rich))
	config["cross_check"], config["port_api"], config["port_metrics"] = crossCheck, port, g.metrics
	text, _ := json.Marshal(config) // settings always marshal
	file := filepath.Join(t.TempDir(), "gateway.json")
	if err := os.WriteFile(file, text, 0o600); err != nil {
		t.Fatal(err)
	}
	g.process = proctest.Gateway(t, "info,client_request=warn,indexer_request=warn", file)
	await(t, g.process, func() error {
		request, _ := http.NewRequest(http.MethodGet, g.URL+"/ready", nil) // the URL is valid
		reply, err := do(request)
		return errors.Join(err, same("the status of /ready", reply.Status, http.StatusOK))
	})
	return g
}

// ask sends a new text each time, since audits of one text pause while they find nothing.
func (g *auditing) ask(query string, headers ...string) gatewaytest.Reply {
	g.t.Helper()
	g.sent++
	return g.Post(g.t, g.path, fmt.Sprint(query, " # ", g.sent), headers...)
}

func (g *auditing) audits(result string) int {
	g.t.Helper()
	private := gatewaytest.Client{URL: "http://" + loopback(g.metrics), HTTP: client}
	_, rest, _ := strings.Cut(string(private.Do(g.t, http.MethodGet, "/metrics", "").Body), `gw_cross_check_audits_total{result="`+result+`"}`)
	var count int
	if _, err := fmt.Sscan(rest, &count); err != nil {
		g.t.Fatalf("the count of audits that are %s: %v", result, err)
	}
	return count
}

// verdict returns the deployment's agreement, and the nodes that have the reason disagrees.
func (g *auditing) verdict() string {
	g.t.Helper()
	var status struct {
		Agreement string
		Indexers  []struct {
			Indexer graph.IndexerID
			Reason  graph.Reason
		}
	}
	if body := g.Do(g.t, http.MethodGet, g.path+"/status", "").Body; json.Unmarshal(body, &status) != nil || len(status.Indexers) == 0 {
		g.t.Fatalf("no status: %s", body)
	}
	for _, pair := range status.Indexers {
		if pair.Reason == graph.ReasonDisagrees {
			status.Agreement += " " + pair.Indexer.String()
		}
	}
	return status.Agreement
}

func TestCrossCheck(t *testing.T) {
	t.Parallel()
	s := Start(t)
	nodes := []*Node{s.Node(Rich), s.Node(Rich), s.Node(Rich)}
	awaitAll := func() {
		for _, node := range nodes {
			node.AwaitHead(Rich)
		}
	}
	awaitAll()
	s.Chain.Run()
	eager := settings{"budget_share": 1} // so that the budget never spares them an audit
	pair, trio := startAuditing(t, eager, nodes[:2]...), startAuditing(t, eager, nodes...)
	queries := slices.Concat([]string{watchedSwaps, newestSwap}, collatedQueries[:4])

	for _, depth := range []int{1, 3, 5, 2} {
		during(8*time.Second, func() {
			for _, g := range []*auditing{pair, trio} {
				for _, query := range queries {
					g.ask(query)
				}
			}
		})
		s.Chain.Reorg(depth)
	}
	// A paused node stays on a fork that the others leave.
	awaitAll()
	nodes[1].Pause(Rich)
	s.Chain.Reorg(4)
	during(10*time.Second, func() {
		for _, g := range []*auditing{pair, trio} {
			for range 4 {
				g.ask(watchedSwaps)
			}
		}
	})
	nodes[1].Resume(Rich)
	awaitAll()
	for name, g := range map[string]*auditing{"two nodes": pair, "three nodes": trio} {
		agreed := g.audits("agreed")
		t.Logf("%s: %d queries, %d audits agreed, %d inconclusive", name, g.sent, agreed, g.audits("inconclusive"))
		if verdict := g.verdict(); verdict != "" || agreed == 0 || g.audits("outvoted")+g.audits("disputed") > 0 {
			t.Fatalf("%s: the verdict is %q after %d audits that agreed:\n%s", name, verdict, agreed, g.process.Log())
		}
	}

	testWrongRow(t, nodes)
}

// testWrongRow changes the last node's database, under a gateway with the default budget.
func testWrongRow(t *testing.T, nodes []*Node) {
	wrong := nodes[2]
	wrong.alter(`update swap set amount_usd = 666 where block_number = 712`)
	isWrong := func(reply gatewaytest.Reply) bool { return bytes.Contains(reply.Body, []byte(`"666"`)) }
	wrong.stack.Chain.Mine(1) // graph-node caches the answers of a block
	wrong.AwaitHead(Rich)
	g := startAuditing(t, settings{}, nodes...)
	began := time.Now()
	Eventually(t, patience, func() error {
		g.ask(watchedSwaps)
		return same("the verdict", g.verdict(), "outvoted "+wrong.address())
	})
	t.Logf("found after %v and %d queries", time.Since(began), g.sent)
	during(5*time.Second, func() {
		for _, headers := range [][]string{nil, {exclude, nodes[0].address()}, {exclude, nodes[1].address()}, {"graph-quorum", "2"}} {
			if reply := g.ask(watchedSwaps, headers...); isWrong(reply) || !bytes.Contains(reply.Body, []byte(`"712"`)) {
				t.Errorf("with %q got %s", headers, reply.Body)
			}
		}
	})
	if reply := g.ask(watchedSwaps, exclude, nodes[0].address()+","+nodes[1].address()); !isWrong(reply) {
		t.Errorf("as the last resort it gives %s", reply.Body)
	}
}
