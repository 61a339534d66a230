package devnet

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// Scenario is trouble that a gateway should hide from its clients: at every
// moment some indexer can give a fresh, correct answer.
type Scenario struct {
	Name     string
	Options  Options
	Duration time.Duration
	Steps    []Step // in order of time
}

// Step is a change, At some time after the load starts.
type Step struct {
	At time.Duration
	Do func(*Network)
}

// Scaled returns the scenario with its steps spread over another duration.
func (s Scenario) Scaled(duration time.Duration) Scenario {
	s.Steps = slices.Clone(s.Steps)
	for i := range s.Steps {
		s.Steps[i].At = time.Duration(float64(s.Steps[i].At) / float64(s.Duration) * float64(duration))
	}
	s.Duration = duration
	return s
}

// Play takes each step on time, counting from the call, and returns when the
// Duration is over or ctx ends.
func (s Scenario) Play(ctx context.Context, n *Network) {
	start := time.Now()
	for _, step := range append(slices.Clip(s.Steps), Step{s.Duration, func(*Network) {}}) {
		select {
		case <-time.After(time.Until(start.Add(step.At))):
			step.Do(n)
		case <-ctx.Done():
			return
		}
	}
}

const (
	scenarioDuration = 2 * time.Minute
	onset            = scenarioDuration / 4 // by then a gateway has its favourites
)

// Scenarios returns the ten that a gateway is judged by. Each has the same ten
// indexers, best first.
func Scenarios() []Scenario {
	scenario := func(name string, steps ...Step) Scenario {
		return Scenario{name, Options{Indexers: rankedIndexers(), Seed: 1}, scenarioDuration, steps}
	}
	// More than a third of the budget, so that no fee floor covers it. Agora
	// charges for each root field; with _meta free, Query costs the default once,
	// which is all of a model that the reference reads.
	raisePrice := func(i *Indexer) { i.SetCostModel("query { _meta } => 0;\n" + flatPrice("0.00018")) }
	return []Scenario{
		scenario("best-three-die", Step{onset, faults(FaultDown, FaultDown, FaultDown)}),
		scenario("best-three-hang", Step{onset, faults(FaultHang, FaultHang, FaultHang)}),
		scenario("two-hang-one-fails", Step{onset, faults(FaultHang, FaultHang, Fault5xx)}),
		scenario("flapping", flapping()...),
		scenario("fast-but-a-day-behind", Step{onset, faults(FaultStale)}),
		scenario("false-head", Step{onset, faults(FaultFalseHead)}),
		scenario("reallocation", Step{onset, each(0, 3, (*Indexer).Reallocate)}, Step{3 * onset, each(3, 10, (*Indexer).Reallocate)}),
		scenario("price-rise", Step{onset, each(0, 3, raisePrice)}, Step{3 * onset, each(3, 10, raisePrice)}),
		scenario("new-version", Step{onset / 2, func(n *Network) { n.PublishVersion() }}, Step{2 * onset, (*Network).FinishSync}),
		scenario("nine-of-ten-bad", Step{onset, faults(FaultForged, FaultHang, FaultStale, FaultDown, Fault5xx,
			FaultAltered, FaultNoAttestation, FaultNoEscrow, FaultStoreError)}),
	}
}

func rankedIndexers() []IndexerSpec {
	specs := make([]IndexerSpec, 10)
	for rank := range specs {
		specs[rank] = IndexerSpec{
			Name: fmt.Sprintf("rank-%d", rank+1), Jitter: UsualJitter(), CostModel: flatPrice("0.00004"),
			Latency: time.Duration(10+5*rank) * time.Millisecond, StakeGRT: 2_000_000,
		}
		if rank >= 3 { // a clear gap, so that any gateway prefers the same three
			specs[rank].Latency += 50 * time.Millisecond
			specs[rank].StakeGRT = uint64(200_000 - 10_000*rank)
		}
	}
	return specs
}

// faults gives the best indexers one fault each.
func faults(inOrder ...Fault) func(*Network) {
	return func(n *Network) {
		for rank, fault := range inOrder {
			n.indexers[rank].SetFault(fault)
		}
	}
}

func each(from, to int, change func(*Indexer)) func(*Network) {
	return func(n *Network) {
		for _, indexer := range n.indexers[from:to] {
			change(indexer)
		}
	}
}

// flapping breaks and mends the best three, nine times over.
func flapping() (steps []Step) {
	const period = scenarioDuration / 12
	for at := onset; at < scenarioDuration; at += period {
		steps = append(steps,
			Step{at, faults(FaultDown, Fault5xx, FaultDown)},
			Step{at + period/2, faults(FaultNone, FaultNone, FaultNone)})
	}
	return steps
}
