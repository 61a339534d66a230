package test

import (
	"os/exec"
	"strings"
	"testing"
)

// A chain inside the process would nearly double what the tests compile. Tests of
// the contracts run anvil.
func TestNothingImportsASimulatedChain(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-test", module+"...").Output()
	packages := string(out)
	if err != nil || !strings.Contains(packages, module+"tap/escrow\n") {
		t.Fatalf("go list: %v: %s", err, packages)
	}
	for _, name := range []string{"ethclient/simulated", "core/vm", "eth", "node"} {
		if strings.Contains(packages, "github.com/ethereum/go-ethereum/"+name+"\n") {
			t.Errorf("the binary or a test includes go-ethereum's %s", name)
		}
	}
}
