// Package test holds the tests of the repository as a whole. Its folders hold the
// end-to-end tests.
package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "graphgateway/"

// layers list the parts of the product, from the top. A part imports only parts of
// lower layers, and its own folders.
var layers = [][]string{
	{"cmd", "bench", "test"},
	{"internal/testkit"},
	{"internal/app"},
	{"internal/server", "internal/console", "internal/admin", "internal/check", "internal/announce", "internal/portal"},
	{"internal/answers", "internal/crosscheck"},
	{"internal/dispatch", "internal/devnet"},
	{"internal/standing", "internal/accounts"},
	{"internal/indexer", "internal/chain", "internal/graphql", "internal/agora", "internal/x402", "internal/config", "internal/names", "internal/publish"},
	{"auth", "discovery", "selection", "tap", "kafka"},
	{"graph"},
	{"internal/lib", "internal/pb"},
}

// Only these may import what exists for tests and demonstrations.
var importersOf = map[string][]string{
	"internal/testkit": {"test", "internal/testkit"},
	"internal/devnet":  {"cmd", "bench", "test", "internal/testkit", "internal/devnet", "internal/console/devpanel"},
}

func within(path string) func(string) bool {
	return func(folder string) bool { return path == folder || strings.HasPrefix(path, folder+"/") }
}

// partOf returns a layer of -1 for a package that belongs to no part.
func partOf(path string) (part string, layer int) {
	for layer, parts := range layers {
		if i := slices.IndexFunc(parts, within(path)); i >= 0 {
			return parts[i], layer
		}
	}
	return "", -1
}

func TestImportsPointDown(t *testing.T) {
	list := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...")
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil || !strings.Contains(string(out), module+"internal/dispatch ") {
		t.Fatalf("go list: %v: %s", err, out)
	}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		importer := strings.TrimPrefix(paths[0], module)
		// The test cache sees only the files that the test itself looks at.
		if _, err := os.ReadDir(filepath.Join("..", importer)); err != nil {
			t.Error(err)
		}
		part, layer := partOf(importer)
		if layer < 0 {
			t.Errorf("%s is no part of the layout: put it inside one, or add it to the layers and to docs/architecture.md", importer)
		}
		for _, path := range paths[1:] {
			imported, ours := strings.CutPrefix(path, module)
			if !ours {
				continue
			}
			other, otherLayer := partOf(imported)
			if other != part && otherLayer <= layer {
				t.Errorf("%s imports %s, which is not below it", importer, imported)
			}
			if allowed, limited := importersOf[other]; limited && !slices.ContainsFunc(allowed, within(importer)) {
				t.Errorf("%s imports %s, which is not for the product", importer, imported)
			}
		}
	}
}
