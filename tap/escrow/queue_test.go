package escrow

import (
	"fmt"
	"strings"
	"testing"

	"graphgateway/graph"
)

func TestReserveServesTheNearestToRefusingFirst(t *testing.T) {
	for funds, want := range map[float64]string{
		0.1:  "4:0 3:0 2:0 5:0 1:0 unmet 1162",
		3:    "4:2 3:1 2:0 5:0 1:0 unmet 1159",
		300:  "4:2 3:296 2:0 5:0 1:2 unmet 862",
		2000: "4:2 3:1038 2:120 5:0 1:2 unmet 0",
	} {
		var queue []Account
		for i, a := range [][2]float64{{0, 0}, {100, 136}, {1000, 1010}, {0.001, 0}, {1, 1.9}} {
			queue = append(queue, Account{Indexer: graph.IndexerID{byte(i + 1)}, Debt: amount(a[0]), Balance: amount(a[1]), Target: target(amount(a[0]))})
		}
		unmet := reserve(queue, amount(funds))
		var got strings.Builder
		for _, a := range queue {
			fmt.Fprintf(&got, "%d:%s ", a.Indexer[0], decimal(a.TopUp))
		}
		if got := got.String() + "unmet " + decimal(unmet); got != want {
			t.Errorf("with %v GRT: got %s, want %s", funds, got, want)
		}
	}
}

func TestImpossibleDebtStarvesNobody(t *testing.T) {
	queue := []Account{
		{Indexer: graph.IndexerID{1}, Debt: amount(1e12), Balance: amount(2), Target: amount(2e12)},
		{Indexer: graph.IndexerID{2}, Debt: amount(8), Balance: amount(8), Target: target(amount(8))},
	}
	if reserve(queue, amount(100)); queue[1].TopUp != amount(2) || queue[0].TopUp != amount(98) {
		t.Errorf("got %+v", queue)
	}
}
