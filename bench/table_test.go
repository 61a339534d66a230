//go:build linux

package main

import (
	"strings"
	"testing"
)

func TestGoalsAreJudgedByTheMedianRatio(t *testing.T) {
	all := results{
		"gateway": {{cpu: 10, requests: 3}, {cpu: 40, requests: 3}, {cpu: 90, requests: 3}},
		"peer":    {{cpu: 100, requests: 2}, {cpu: 100, requests: 2, failed: 4}, {cpu: 100, requests: 2, failed: 4}},
		"other":   {{cpu: 5}, {cpu: 20}, {cpu: 90}},
	}
	var table table
	table.compare("CPU", all, cpuOf, goal{"peer", 0.5}, goal{"other", 1.25}, goal{"absent", 1})
	const want = "| CPU | 40 (3.00) | 100 (2.00), 4 failed | 0.40 × peer, goal 0.5 met; 2.00 × other (20), goal 1.25 **missed** |"
	if got := strings.Join(table.rows, "\n"); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestADisturbedFigureIsMarked(t *testing.T) {
	for want, runs := range map[string][]result{
		"7 (0.00)":             {{cpu: 7}, {cpu: 7, stolen: 0.02}, {cpu: 7, stolen: 0.4}},
		"7 (0.00), 15% stolen": {{cpu: 7}, {cpu: 7, stolen: 0.15}, {cpu: 7, stolen: 0.4}},
	} {
		if got := cell(runs, cpuOf); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestABoundIsJudgedByTheWorstTurn(t *testing.T) {
	for want, runs := range map[string][]result{
		"| CPU | 1 (0.00) |  | at worst 1, goal 1 met |":           {{cpu: 1}, {cpu: 0.5}, {cpu: 1}},
		"| CPU | 1 (0.00) |  | at worst 1.25, goal 1 **missed** |": {{cpu: 1}, {cpu: 1.25}, {cpu: 1}},
	} {
		var table table
		if table.bound("CPU", runs, cpuOf, 1); table.rows[0] != want {
			t.Errorf("got  %s\nwant %s", table.rows[0], want)
		}
	}
}
