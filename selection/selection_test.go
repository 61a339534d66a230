package selection_test

import (
	"flag"
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"graphgateway/graph"
	"graphgateway/selection"
)

func TestMain(m *testing.M) {
	// Defaults only: the command line is parsed after this, and wins.
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "1000")
	os.Exit(m.Run())
}

var (
	budget = graph.NewWei(1e14)
	start  = time.Unix(1_800_000_000, 0)

	candidates = rapid.Custom(func(t *rapid.T) selection.Candidate {
		return selection.Candidate{
			SuccessRate: rapid.Float64Range(0, 0.99).Draw(t, "success"),
			Latency:     time.Duration(rapid.Int64Range(0, int64(time.Minute)).Draw(t, "latency")),
			Behind:      time.Duration(rapid.Int64Range(0, 1e7).Draw(t, "behind")) * time.Second,
			StakeGRT:    rapid.OneOf(rapid.Just(0.0), rapid.Float64Range(0, 1e8)).Draw(t, "stake"),
			Price:       graph.NewWei(rapid.Uint64Range(0, 200).Draw(t, "price") * 1e12),
		}
	})
)

func TestPickProperties(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		offered := rapid.SliceOfN(candidates, 1, 30).Draw(t, "candidates")
		terms := selection.Terms{Budget: budget, Floor: budget.Mul(rapid.Uint64Range(0, 100).Draw(t, "floor")).Div(100)}
		limit := rapid.IntRange(1, 5).Draw(t, "limit")
		picks := selection.Pick(offered, terms, limit)
		if len(picks) == 0 || len(picks) > min(limit, 3) || len(slices.Compact(slices.Sorted(slices.Values(picks)))) != len(picks) {
			t.Fatalf("picked %v", picks)
		}
		var prices graph.Wei
		for _, i := range picks {
			price := offered[i].Price.Min(budget)
			prices = prices.Add(price)
			if fee := terms.Fee(offered[i].Price, len(picks)); fee.Cmp(price) < 0 || fee.Cmp(budget) > 0 || fee.IsZero() {
				t.Fatalf("fee %v for price %v", fee, price)
			}
		}
		if prices.Cmp(budget) > 0 {
			t.Fatalf("prices sum to %v", prices)
		}
	})
}

func TestBetterNeverScoresLower(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		worse, other := candidates.Draw(t, "worse"), candidates.Draw(t, "other")
		better := selection.Candidate{
			SuccessRate: max(worse.SuccessRate, other.SuccessRate),
			Latency:     min(worse.Latency, other.Latency),
			Behind:      min(worse.Behind, other.Behind),
			StakeGRT:    max(worse.StakeGRT, other.StakeGRT),
			Price:       worse.Price.Min(other.Price),
		}
		if high, low := better.Factors().Score(), worse.Factors().Score(); high < low || low <= 0 || high > 1 {
			t.Fatalf("better scores %v, worse %v", high, low)
		}
		if picks := selection.Pick([]selection.Candidate{better, worse}, selection.Terms{Budget: budget}, 1); picks[0] != 0 {
			t.Fatal("the worse one was picked")
		}
	})
}

// These are the values that docs/indexers.md quotes.
func TestCurves(t *testing.T) {
	got := (&selection.Candidate{SuccessRate: 0.9, Latency: 400 * time.Millisecond, Behind: time.Minute, StakeGRT: 100_000}).Factors()
	for _, pair := range [][2]float64{{got.SuccessRate, 0.48}, {got.Latency, 0.63}, {got.Freshness, 0.53}, {got.Stake, 0.80}} {
		if math.Abs(pair[0]-pair[1]) > 0.005 {
			t.Errorf("got %+v, want a factor of %v", got, pair[1])
		}
	}
}

func TestCheapnessBelowTheFloorBuysNothing(t *testing.T) {
	good := selection.Candidate{SuccessRate: 0.99, StakeGRT: 1e6, Price: budget.Div(4)}
	lagging := selection.Candidate{SuccessRate: 0.99, StakeGRT: 1e6, Behind: 2 * time.Minute}
	picks := selection.Pick([]selection.Candidate{lagging, good, good, good}, selection.Terms{Budget: budget, Floor: budget}, 3)
	if len(picks) != 3 || slices.Contains(picks, 0) {
		t.Errorf("picked %v", picks)
	}
}

func TestFloorNeverRaisesAFeeToWhatIndexersRefuse(t *testing.T) {
	terms := selection.Terms{Budget: graph.NewWei(4e15), Floor: graph.NewWei(4e15)}
	if fee := terms.Fee(graph.NewWei(1), 1); fee != graph.NewWei(1e15-1) {
		t.Errorf("fee %v", fee)
	}
}

func TestFloorMeetsTheTarget(t *testing.T) {
	for name, prices := range map[string][]uint64{"cheap": {1, 1, 1}, "one dear": {70, 1, 1}, "with retries": {1, 1, 1, 1, 1}} {
		floor, mean := selection.NewFloor(40e-6), 0.0
		for range 60 {
			var fees graph.Wei
			for _, percent := range prices {
				fees = fees.Add(floor.Terms(budget).Fee(budget.Mul(percent).Div(100), 3))
			}
			floor.Record(fees, budget)
			mean, _ = floor.Adjust()
		}
		if math.Abs(mean-0.97) > 0.005 {
			t.Errorf("%s: mean fees are %v budgets", name, mean)
		}
	}
}

func TestHistory(t *testing.T) {
	var h selection.History
	if rate, latency := h.Expect(start); rate != 0.99 || latency != 0 {
		t.Errorf("untried: %v, %v", rate, latency)
	}
	for range 100 {
		h.Answered(start, 200*time.Millisecond)
	}
	if late, overdue := h.Patience(); late < 200*time.Millisecond || late > 250*time.Millisecond || overdue != 3*late {
		t.Errorf("late at %v, overdue at %v", late, overdue)
	}
	for range 49 {
		h.Excused()
	}
	if rate, _ := h.Expect(start); rate != 0.99 || h.BackingOff() {
		t.Errorf("excuses cost a score: %v", rate)
	}
	if h.Excused(); !h.BackingOff() {
		t.Error("fifty excuses in a row start no back-off")
	}
	h.Answered(start, 0)
	for i := range 5 {
		if h.BackingOff() {
			t.Fatalf("backing off after %d failures", i)
		}
		h.Asked(start)
		h.Failed(start)
	}
	var probes []int
	for second := range 60 {
		if now := start.Add(time.Duration(second) * time.Second); h.ProbeDue(now) {
			h.Asked(now)
			probes = append(probes, second)
		}
	}
	if !slices.Equal(probes, []int{2, 6, 14, 30, 50}) {
		t.Errorf("probed at %v", probes)
	}
	now := start.Add(70 * time.Second)
	h.Asked(now)
	h.Forgive()
	h.Answered(now, 0)
	if rate, _ := h.Expect(now); rate != 0.99 || h.BackingOff() {
		t.Errorf("after an answered probe the rate is %v", rate)
	}
	if h.BackOff(); h.ProbeDue(now.Add(19 * time.Second)) {
		t.Error("a relapse brought the frequent probes back")
	}
}

func TestPatienceFollowsAChangeOfPace(t *testing.T) {
	for name, c := range map[string]struct {
		spacing time.Duration
		answers int
	}{"rare queries": {time.Minute, 100}, "more than a count can hold": {time.Millisecond, 100_000}} {
		var h selection.History
		now := start
		for _, latency := range []time.Duration{time.Second, 10 * time.Millisecond} {
			for range c.answers {
				now = now.Add(c.spacing)
				h.Answered(now, latency)
			}
			if late, _ := h.Patience(); late < latency || late > latency*5/4 {
				t.Errorf("%s: late at %v after answers in %v", name, late, latency)
			}
		}
	}
}
