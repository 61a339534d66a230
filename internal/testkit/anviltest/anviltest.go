// Package anviltest runs Foundry's anvil as a test's chain, and puts the payment
// contracts on it.
package anviltest

import (
	"context"
	"os"
	"testing"

	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/internal/testkit/proctest"
)

// Env names the anvil binary. In npm that is the one in the platform's package,
// such as @foundry-rs/anvil-linux-amd64. The command of @foundry-rs/anvil itself
// is a wrapper, which would leave anvil running when killed.
const Env = "GATEWAY_TEST_ANVIL"

// Path returns the binary that Env names, or skips the test.
func Path(t testing.TB) string {
	t.Helper()
	path := os.Getenv(Env)
	if path == "" {
		t.Skipf("set %s to run this test", Env)
	}
	return path
}

// Anvil is a chain on loopback. It mines only when told, and keeps the states of
// its last 64 blocks.
type Anvil struct {
	URL string
	RPC *rpc.Client
}

// Start runs the binary at path, with more flags, until the test ends.
func Start(t testing.TB, path string, flags ...string) *Anvil {
	t.Helper()
	flags = append([]string{"--host", "127.0.0.1", "--port", "0", "--no-mining", "--prune-history", "64"}, flags...)
	process := proctest.Start(t, proctest.Command(path, flags...), os.Kill)
	a := &Anvil{URL: "http://" + process.Await(t, `Listening on (\S+)\n`)[1]}
	var err error
	if a.RPC, err = rpc.DialHTTP(a.URL); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(a.RPC.Close)
	a.Call(t, nil, "anvil_setLoggingEnabled", false)
	return a
}

// Call fails the test on an error but does not end it, so any goroutine may use
// it. result may be nil.
func (a *Anvil) Call(t testing.TB, result any, method string, params ...any) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), proctest.Patience)
	defer cancel()
	if err := a.RPC.CallContext(ctx, result, method, params...); err != nil {
		t.Errorf("%s: %v", method, err)
	}
}
