//go:build linux

package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
)

// results holds each contender's runs, turn by turn.
type results map[string][]result

// goal is the most that the gateway's figure may be, as a multiple of another
// contender's. Without a ratio it only asks for the comparison.
type goal struct {
	against string
	ratio   float64
}

type table struct{ rows []string }

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func medianOf(runs []result, figure func(result) float64) float64 {
	values := make([]float64, len(runs))
	for i, r := range runs {
		values[i] = figure(r)
	}
	return median(values)
}

func (t *table) compare(measure string, all results, figure func(result) float64, goals ...goal) {
	cells := []string{measure, cell(all["gateway"], figure), cell(all["peer"], figure)}
	var verdicts []string
	for _, g := range goals {
		if other := all[g.against]; other != nil {
			verdicts = append(verdicts, g.judge(all["gateway"], other, figure))
		}
	}
	t.rows = append(t.rows, "| "+strings.Join(append(cells, strings.Join(verdicts, "; ")), " | ")+" |")
}

// bound adds a row for a figure that has a limit of its own, which every turn must keep.
func (t *table) bound(measure string, runs []result, figure func(result) float64, most float64) {
	worst, verdict := math.Inf(-1), "met"
	for _, r := range runs {
		worst = max(worst, figure(r))
	}
	if worst > most {
		verdict = "**missed**"
	}
	t.rows = append(t.rows, fmt.Sprintf("| %s | %s |  | at worst %s, goal %s %s |", measure, cell(runs, figure), number(worst), number(most), verdict))
}

// cell gives a figure with the work behind it, since doing less is not being faster.
func cell(runs []result, figure func(result) float64) string {
	if runs == nil {
		return ""
	}
	text := fmt.Sprintf("%s (%.2f)", number(medianOf(runs, figure)), medianOf(runs, func(r result) float64 { return r.requests }))
	if failed := medianOf(runs, func(r result) float64 { return r.failed }); failed > 0 {
		text += fmt.Sprintf(", %.0f failed", failed)
	}
	if shed := medianOf(runs, func(r result) float64 { return r.shed }); shed > 0 {
		text += fmt.Sprintf(", %.0f shed", shed)
	}
	if stolen := medianOf(runs, func(r result) float64 { return r.stolen }); stolen > toleratedSteal {
		text += fmt.Sprintf(", %.0f%% stolen", 100*stolen)
	}
	return text
}

func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

// judge takes the median of the turns' ratios, which cancels slow drifts of the machine.
func (g goal) judge(ours, other []result, figure func(result) float64) string {
	ratios := make([]float64, len(ours))
	for turn := range ours {
		ratios[turn] = 1
		if a, b := figure(ours[turn]), figure(other[turn]); a != b {
			ratios[turn] = a / b
		}
	}
	ratio := median(ratios)
	text := fmt.Sprintf("%.2f × %s", ratio, g.against)
	if g.against != "peer" {
		text += " (" + number(medianOf(other, figure)) + ")"
	}
	switch {
	case g.ratio == 0:
		return text
	case ratio <= g.ratio:
		return fmt.Sprintf("%s, goal %.3g met", text, g.ratio)
	default:
		return fmt.Sprintf("%s, goal %.3g **missed**", text, g.ratio)
	}
}

func (t *table) print(out io.Writer) {
	fmt.Fprintln(out, "| Measure (indexer requests a query) | Gateway | Peer | Ratio and goal |\n|---|---|---|---|")
	fmt.Fprintln(out, strings.Join(t.rows, "\n"))
}
