package escrow_test

import (
	"log"
	"os"

	"graphgateway/graph"
	"graphgateway/tap/escrow"
)

// Manager.Once returns such a plan, which `gateway escrow --dry-run` prints.
func Example() {
	grt := graph.WeiFromGRT
	plan := escrow.Plan{
		Block: 7, GRT: grt(500), Ether: grt(0.5), Allowance: grt(100), DailyLimit: grt(1000),
		Accounts: []escrow.Account{{Indexer: graph.IndexerID{1}, Debt: grt(3), Balance: grt(4), Target: grt(8), TopUp: grt(4)}},
	}
	if err := plan.WriteTable(os.Stdout); err != nil {
		log.Fatal(err)
	}
	// Output:
	// At block 7 the payer has 500 GRT and 0.5 ETH, and the escrow contract may take 100 GRT.
	// In the last 24 hours 0 of at most 1000 GRT were deposited.
	//
	// INDEXER                                     DEBT  BALANCE  TARGET  DEPOSIT
	// 0x0100000000000000000000000000000000000000  3     4        8       4
	// total GRT                                   3     4                4
}
