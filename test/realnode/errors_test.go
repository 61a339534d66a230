package realnode

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"graphgateway/internal/app"
	"graphgateway/internal/check"
	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
	"graphgateway/internal/testkit/gatewaytest"
)

var faulty = []Variant{Healthy, Fatal, NonFatal, Passing, Pruned}

// startFaulty returns a node on which every variant of faulty has come to rest.
func startFaulty(t *testing.T) (*Stack, *Node) {
	t.Helper()
	s := Start(t)
	node := s.Node(faulty...)
	node.AwaitFailure(Fatal)
	node.AwaitFailure(Passing)
	s.Chain.Mine(1)
	node.AwaitHead(Healthy, NonFatal, Pruned)
	node.Await(Pruned, func(status Status) bool { return status.Earliest > StartBlock })
	return s, node
}

// TestErrors keeps the chain idle, so that a node's reply can be compared with the gateway's.
func TestErrors(t *testing.T) {
	t.Parallel()
	s, node := startFaulty(t)
	g := startGateway(t, s, own([]*Node{node}, faulty...))
	t.Run("own", func(t *testing.T) {
		testEitherPath(t, g, node, own([]*Node{node}, faulty...))
		for name, c := range map[string]struct {
			variant Variant
			query   string
		}{
			"too many rows":             {Healthy, tooMany(50)},
			"a NUL byte":                {Healthy, nulByte(50)},
			"no selection":              {Healthy, `{ tokens(first: 1) }`},
			"a fatal error":             {Fatal, `{ tokens { id } }`},
			"a fatal error, allowed":    {Fatal, `{ tokens(subgraphError: allow) { id } }`},
			"non-fatal errors":          {NonFatal, `{ tokens { id } }`},
			"non-fatal errors, allowed": {NonFatal, `{ tokens(subgraphError: allow) { id } }`},
		} {
			t.Run(name, func(t *testing.T) { g.wantAsNode(t, node, c.variant, c.query) })
		}
	})
	t.Run("paid", func(t *testing.T) { testPaid(t, s, node) })

	node.Heal()
	node.AwaitHead(Passing)
	t.Run("a passing error has passed", func(t *testing.T) {
		if got := wantSwap(t, g.ask(t, Passing, newestSwap)); got.BlockNumber != s.Chain.Head() {
			t.Errorf("got %+v, want the head", got)
		}
	})
}

// testEitherPath has what must hold for an own node and for a paid indexer alike.
func testEitherPath(t *testing.T, g gateway, node *Node, given settings) {
	for name, c := range map[string]struct {
		variant Variant
		query   string
	}{
		"a good query":                 {Healthy, newestSwap},
		"an unknown field":             {Healthy, `{ tokens { colour } }`},
		"_meta after a fatal error":    {Fatal, `{ _meta { hasIndexingErrors } }`},
		"a block before a fatal error": {Fatal, fmt.Sprintf(`{ tokens(block: {number: %d}) { txCount } }`, FaultBlock-1)},
		"_meta with non-fatal errors":  {NonFatal, `{ _meta { hasIndexingErrors } }`},
		"a passing error":              {Passing, newestSwap},
		"a block that is kept":         {Pruned, fmt.Sprintf(`{ tokens(block: {number: %d}) { txCount } }`, FirstHead)},
	} {
		t.Run(name, func(t *testing.T) { g.wantAsNode(t, node, c.variant, c.query) })
	}

	for text, mistake := range map[string]func(int) string{"must be between 0 and 1000": tooMany, "invalid byte sequence": nulByte} {
		t.Run("a good query after fifty of "+text, func(t *testing.T) {
			for i := range 50 {
				wantFinal(t, g.ask(t, Healthy, mistake(i)), text)
			}
			wantSwap(t, g.ask(t, Healthy, newestSwap))
		})
	}
	t.Run("a pruned block", func(t *testing.T) {
		status, err := node.Status(Pruned)
		if err != nil {
			t.Fatal(err)
		}
		reply := g.ask(t, Pruned, fmt.Sprintf(`{ tokens(block: {number: %d}) { id } }`, StartBlock))
		wantFinal(t, reply, fmt.Sprint(status.Earliest))
	})
	t.Run("an unknown hash", func(t *testing.T) {
		reply := g.ask(t, Healthy, fmt.Sprintf(`{ tokens(block: {hash: "0x%064x"}) { id } }`, 1))
		if !bytes.Contains(reply.Body, []byte("no block with that hash found")) {
			t.Errorf("got %s", reply.Body)
		}
		wantSwap(t, g.ask(t, Healthy, newestSwap))
	})
	t.Run("a block to come", func(t *testing.T) {
		head := g.stack.Chain.Head()
		reply := g.ask(t, Healthy, fmt.Sprintf(`{ tokens(block: {number: %d}) { id } }`, head+100))
		if !bytes.Contains(reply.Body, fmt.Append(nil, head)) {
			t.Errorf("want the latest block, %d, in %s", head, reply.Body)
		}
	})
	t.Run("gateway check", func(t *testing.T) {
		if report := checkQuery(t, given, g.stack.Deployment(Healthy).String()); !allOK(report) {
			t.Errorf("of a healthy subgraph:\n%s", report)
		}
		if report := checkQuery(t, given, g.stack.Deployment(Fatal).String()); allOK(report) {
			t.Errorf("of a failed subgraph:\n%s", report)
		}
	})
}

// wantFinal checks for an error that holds a text and invites no retry.
func wantFinal(t *testing.T, reply gatewaytest.Reply, text string) {
	t.Helper()
	var body struct{ Errors []gatewaytest.Failure }
	if json.Unmarshal(reply.Body, &body) != nil || len(body.Errors) == 0 ||
		body.Errors[0].Extensions.Retryable || !strings.Contains(body.Errors[0].Message, text) {
		t.Fatalf("want an error with %q that is not retryable, got %s", text, reply.Body)
	}
}

// checkQuery returns what gateway check --query prints.
func checkQuery(t *testing.T, given settings, id string) string {
	t.Helper()
	text, err := json.Marshal(withBasics(t, given))
	if err != nil {
		t.Fatal(err)
	}
	cfg, _, err := config.Parse(text, ".")
	if err != nil {
		t.Fatal(err)
	}
	var printed strings.Builder
	logs := logging.New(io.Discard, "error", false)
	defer logs.Close()
	if err := app.CheckQueries(t.Context(), *cfg, app.Environment{Logs: logs}, &check.Report{Out: &printed}, id); err != nil {
		t.Fatal(err)
	}
	return printed.String()
}

func allOK(report string) bool {
	for line := range strings.Lines(report) {
		if !strings.HasPrefix(line, "ok") {
			return false
		}
	}
	return true
}
