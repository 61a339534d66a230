package selection_test

import (
	"fmt"
	"time"

	"graphgateway/graph"
	"graphgateway/selection"
)

// The quickest indexer is left out, since it is an hour behind.
func Example() {
	candidates := []selection.Candidate{
		{SuccessRate: 0.99, Latency: 80 * time.Millisecond, StakeGRT: 1e6},
		{SuccessRate: 0.99, Latency: 10 * time.Millisecond, StakeGRT: 1e6, Behind: time.Hour},
		{SuccessRate: 0.99, Latency: 40 * time.Millisecond, StakeGRT: 1e6},
	}
	terms := selection.Terms{Budget: graph.NewWei(4e14), Floor: graph.NewWei(4e14)}
	picks := selection.Pick(candidates, terms, selection.MaxPicks)
	for _, i := range picks {
		fmt.Println("indexer", i, "gets", terms.Fee(candidates[i].Price, len(picks)), "wei")
	}
	// Output:
	// indexer 2 gets 200000000000000 wei
	// indexer 0 gets 200000000000000 wei
}
