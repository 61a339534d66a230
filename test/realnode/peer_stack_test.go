package realnode

import (
	"os"
	"testing"
	"time"

	"graphgateway/internal/testkit/postgrestest"
)

// The environment variables that say where the programs are.
const (
	EnvGraphNode = "GATEWAY_TEST_GRAPH_NODE"       // the graph-node binary
	EnvPostgres  = "GATEWAY_TEST_POSTGRES_BIN"     // the directory of initdb; by default on PATH, or Debian's
	EnvModules   = "GATEWAY_TEST_SUBGRAPH_MODULES" // by default testdata/subgraph/node_modules
)

// patience bounds every wait for a peer. A debug build on a busy host is slow.
const patience = 90 * time.Second

// Stack is a chain, and what the graph-nodes that index it share.
type Stack struct {
	Chain   *Chain
	NodeEnv []string // further settings of the nodes that are made from now on
	// MoreSchema is added to the schemas that are deployed from now on.
	MoreSchema string

	t        testing.TB
	postgres *postgrestest.Server
	ipfs     *ipfs
}

// Start runs a stack without nodes, or skips the test. Its chain is idle at FirstHead.
func Start(t testing.TB) *Stack {
	t.Helper()
	if os.Getenv(EnvGraphNode) == "" {
		t.Skipf("set %s to run this test", EnvGraphNode)
	}
	if _, err := built(); err != nil {
		t.Fatal(err)
	}
	return &Stack{t: t, postgres: startPostgres(t), ipfs: startIPFS(t), Chain: startChain(t)}
}

// Eventually polls until check returns nil. After limit it fails the test with the last error.
func Eventually(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(100 * time.Millisecond)
	}
}
