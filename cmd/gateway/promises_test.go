package main

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"graphgateway/internal/testkit/surface"
)

const releasedNames = "testdata/released.txt"

var release = flag.Bool("release", false, "add today's names to "+releasedNames)

func commandLine() (lines []string) {
	for _, command := range kong.Must(&commands{}).Model.Leaves(false) {
		lines = append(lines, "command "+command.Path())
		for _, f := range command.Flags {
			lines = append(lines, "flag "+command.Path()+" --"+f.Name)
		}
	}
	return lines
}

func TestReleasedNamesRemain(t *testing.T) {
	content, err := os.ReadFile(releasedNames)
	if err != nil {
		t.Fatal(err)
	}
	released := strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' })
	today := append(surface.All(t, os.DirFS("../..")), commandLine()...)
	for _, name := range released {
		if !slices.Contains(today, name) {
			t.Errorf("released, and now gone: %s", name)
		}
	}
	if *release && !t.Failed() {
		slices.Sort(today)
		if err := os.WriteFile(releasedNames, []byte(strings.Join(slices.Compact(today), "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if len(released) == 0 {
		t.Errorf("%s is empty", releasedNames)
	}
}
