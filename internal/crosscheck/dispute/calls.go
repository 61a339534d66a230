package dispute

import (
	"fmt"
	"math/big"
	"strings"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
)

// grt is exact, since the reader compares it with a wallet's prompt.
func grt(amount graph.Wei) string {
	decimal := new(big.Rat).SetFrac(amount.Big(), big.NewInt(1e18)).FloatString(18)
	return strings.TrimSuffix(strings.TrimRight(decimal, "0"), ".") + " GRT"
}

func (e *examination) printCalls(filings []filing) {
	if !e.checked {
		e.Report.Warn("contract", "not asked: without --rpc, the deposit and the period are the initial ones, "+
			"and it is not known whose the allocations are, whether they have stake, or whether you have filed them before")
	}
	deposit, token := grt(e.terms.deposit), e.terms.token.String()
	if e.terms.token == (graph.Address{}) {
		token = "the GRT token"
	}
	fmt.Fprintf(e.Out, "\nNothing has been sent. The calls are for chain %d. Each dispute takes %s, so first send:\n", e.ChainID, deposit)
	e.printCall(token, "approve", common.Address(e.DisputeManager), e.terms.deposit.Big())

	for _, f := range filings {
		if f.witness != nil {
			fmt.Fprintf(e.Out, "\nTo dispute %s against %s. This opens a dispute against each\n"+
				"of the two indexers. The arbitrator cannot reject it, so the deposit comes back.\n", f.accused.name, f.witness.name)
			e.printCall(e.DisputeManager.String(), "createQueryDisputeConflict", f.accused.packed(), f.witness.packed())
			e.printIDs(f.accused, f.witness)
		}
	}
	for _, f := range filings {
		fmt.Fprintf(e.Out, "\nTo dispute %s alone. RISK: if the arbitrator rejects it, the %s are burned.\n", f.accused.name, deposit)
		if !f.accused.Blamed {
			fmt.Fprintln(e.Out, "No majority contradicts this answer: it may be the right one.")
		}
		e.printCall(e.DisputeManager.String(), "createQueryDispute", f.accused.packed())
		e.printIDs(f.accused)
	}
}

func (e *examination) printCall(to, method string, args ...any) {
	fmt.Fprintf(e.Out, "  call  %s\n  to    %s\n  data  %s\n", contractABI().Methods[method].Sig, to, pack(method, args...))
}

func (e *examination) printIDs(claims ...*claim) {
	if e.Fisherman == nil {
		return
	}
	for _, c := range claims {
		fmt.Fprintf(e.Out, "  id    %s, against %s\n", c.disputeID(*e.Fisherman), c.Indexer)
	}
}
