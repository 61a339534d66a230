package escrow

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"graphgateway/graph"
)

// Plan is the payer's position at a block, and what should be done about it.
type Plan struct {
	Block                 uint64
	Ether, GRT, Allowance graph.Wei // the payer's
	Spent, DailyLimit     graph.Wei // deposited or pending in the last 24 hours, and the most that may be
	Accounts              []Account // the queue, most urgent first
	Steps                 []string  // the transactions other than deposits
	Pause                 *Pause    // nil unless something holds the queue up
	Warnings              []string
}

// Account is the escrow for one indexer.
type Account struct {
	Indexer graph.IndexerID
	Debt    graph.Wei
	Balance graph.Wei // without what is thawing
	Target  graph.Wei
	TopUp   graph.Wei // reserved for it, out of the wallet and the daily limit
}

// Pause says why accounts are left short. It ends by itself when its cause does.
type Pause struct {
	Reason PauseReason
	Detail string
}

// PauseReason is the kind of a Pause, and a label of gw_escrow_paused.
type PauseReason string

// The reasons for a Pause.
const (
	PauseNoGRT       PauseReason = "no_grt"
	PauseNoGas       PauseReason = "no_gas"
	PauseNoAllowance PauseReason = "no_allowance"
	PauseDailyLimit  PauseReason = "daily_limit"
	PausePending     PauseReason = "pending"  // a transaction is not mined yet
	PauseReverted    PauseReason = "reverted" // a transaction failed, or would

	// These have no Plan, and show only in the metric.
	pauseCatchingUp PauseReason = "catching_up"
	pauseFailing    PauseReason = "failing"
)

func pausef(reason PauseReason, format string, args ...any) *Pause {
	return &Pause{reason, fmt.Sprintf(format, args...)}
}

func (p *Plan) totals() (debt, balance, topUps graph.Wei) {
	for _, a := range p.Accounts {
		debt, balance, topUps = debt.Add(a.Debt), balance.Add(a.Balance), topUps.Add(a.TopUp)
	}
	return debt, balance, topUps
}

// WriteTable prints the plan for a person. Amounts are exact.
func (p *Plan) WriteTable(w io.Writer) error {
	var out strings.Builder
	fmt.Fprintf(&out, "At block %d the payer has %s GRT and %s ETH, and the escrow contract may take %s GRT.\n",
		p.Block, decimal(p.GRT), decimal(p.Ether), decimal(p.Allowance))
	fmt.Fprintf(&out, "In the last 24 hours %s of at most %s GRT were deposited.\n\n", decimal(p.Spent), decimal(p.DailyLimit))
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "INDEXER\tDEBT\tBALANCE\tTARGET\tDEPOSIT")
	for _, a := range p.Accounts {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", a.Indexer, decimal(a.Debt), decimal(a.Balance), decimal(a.Target), decimal(a.TopUp))
	}
	debt, balance, topUps := p.totals()
	fmt.Fprintf(table, "total GRT\t%s\t%s\t\t%s\n\n", decimal(debt), decimal(balance), decimal(topUps))
	_ = table.Flush() // a Builder takes everything
	for _, step := range p.Steps {
		fmt.Fprintln(&out, "To do:", step)
	}
	if p.Pause != nil {
		fmt.Fprintf(&out, "Paused (%s): %s\n", p.Pause.Reason, p.Pause.Detail)
	}
	for _, warning := range p.Warnings {
		fmt.Fprintln(&out, "Warning:", warning)
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// decimal spells wei as whole tokens, exactly.
func decimal(amount graph.Wei) string {
	const places = 18
	digits := amount.String()
	digits = strings.Repeat("0", max(0, places+1-len(digits))) + digits
	point := len(digits) - places
	return digits[:point] + strings.TrimRight("."+digits[point:], ".0")
}
