package escrow

import (
	"fmt"
	"time"

	"graphgateway/graph"
)

const (
	maxDeposits = 50 // in one transaction
	// proofLifetime outlasts a stuck transaction. Only the payer can use the proof.
	proofLifetime = 24 * time.Hour
)

// action is a transaction's call, and what it means to the journal.
type action struct {
	Summary  string        `json:"summary"`
	To       graph.Address `json:"-"`
	Data     []byte        `json:"-"`
	Deposits []deposit     `json:"deposits,omitempty"`
	// Closes is the account that the call empties.
	Closes *graph.IndexerID `json:"closes,omitempty"`
}

type deposit struct {
	Indexer graph.IndexerID `json:"indexer"`
	Value   graph.Wei       `json:"value"`
}

func (a *action) total() (sum graph.Wei) {
	for _, d := range a.Deposits {
		sum = sum.Add(d.Value)
	}
	return sum
}

// plan returns the plan for a view, and its first transaction or nil.
func (m *Manager) plan(v *view) (*Plan, *action, error) {
	plan := &Plan{
		Block: v.head.number, Ether: v.ether, GRT: v.grt, Allowance: v.allowance,
		Spent: m.journal.spent(m.options.Now()), DailyLimit: m.options.DailyLimit, Warnings: v.warnings,
	}
	if v.strangers > 0 {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("fees name %d address(es) with no allocation and no RAV, which get no deposit", v.strangers))
	}
	actions, err := m.planSigners(v, plan)
	if err != nil {
		return nil, nil, err
	}
	urgent, leisurely := m.planThawing(v)
	actions = append(actions, urgent...)
	m.fillQueue(v, plan)
	actions = append(append(actions, m.planDeposits(plan)...), leisurely...)
	for _, a := range actions {
		if a.Deposits == nil {
			plan.Steps = append(plan.Steps, a.Summary)
		}
	}
	if len(actions) == 0 {
		return plan, nil, nil
	}
	return plan, &actions[0], nil
}

func (m *Manager) planSigners(v *view, plan *Plan) (actions []action, err error) {
	for i, key := range m.options.Signers {
		var problem string
		switch a := v.signers[i]; {
		case a.unread:
			plan.Warnings = append(plan.Warnings, fmt.Sprintf("the authorization of signer %s cannot be read", key.Address()))
		case a.authorizer == graph.Address{} && m.options.AuthorizeSigners:
			authorize, err := m.chain.authorize(key, v.head.time+uint64(proofLifetime/time.Second))
			if err != nil {
				return nil, err
			}
			actions = append(actions, authorize)
		case a.authorizer == graph.Address{}:
			problem = "is not authorized, and authorizing is switched off"
		case a.authorizer != m.options.Payer:
			problem = fmt.Sprintf("belongs to payer %s for good; use a new key", a.authorizer)
		case a.revoked:
			problem = "is revoked for good; use a new key"
		case a.thawing:
			problem = "is thawing"
		}
		if problem != "" {
			plan.Warnings = append(plan.Warnings, fmt.Sprintf("indexers refuse the receipts of signer %s, which %s", key.Address(), problem))
		}
	}
	return actions, nil
}

// planThawing returns the thaws to cancel, and the idle accounts' next steps.
func (m *Manager) planThawing(v *view) (cancels, reclaims []action) {
	if !m.options.ReclaimIdle {
		return nil, nil
	}
	for _, a := range v.accounts {
		fundedAt, ours := m.journal.Funded[a.indexer]
		switch thawing := !a.thawing.IsZero(); {
		case a.wanted && thawing:
			cancels = append(cancels, m.chain.cancelThaw(a.indexer))
		case a.wanted || !ours || m.options.Now().Sub(fundedAt) < feeWindow || m.active == nil:
		case thawing && a.thawEnd < v.head.time:
			reclaims = append(reclaims, m.chain.withdraw(a.indexer))
		case !thawing && a.balance.Cmp(dust()) >= 0:
			reclaims = append(reclaims, m.chain.thaw(a.indexer, a.balance))
		}
	}
	return cancels, reclaims
}

func (m *Manager) fillQueue(v *view, plan *Plan) {
	for _, a := range v.accounts {
		account := Account{Indexer: a.indexer, Debt: a.debt, Balance: a.balance.Sub(a.thawing)}
		if a.wanted {
			account.Target = target(a.debt)
		}
		if a.wanted && m.options.ReclaimIdle { // its thaw is cancelled first
			account.Balance = a.balance
		}
		plan.Accounts = append(plan.Accounts, account)
	}
	room := plan.DailyLimit.Sub(plan.Spent)
	funds := plan.GRT.Min(room)
	canApprove := m.options.Allowance.Cmp(dust()) >= 0
	if !canApprove {
		funds = funds.Min(plan.Allowance)
	}
	switch unmet := reserve(plan.Accounts, funds); {
	case unmet.IsZero():
	case funds == plan.GRT:
		plan.Pause = pausef(PauseNoGRT, "the accounts need %s GRT more than the wallet can give; send GRT to %s", decimal(unmet), m.options.Payer)
	case funds == room:
		plan.Pause = pausef(PauseDailyLimit, "the accounts need %s GRT more than the limit of %s GRT in 24 hours leaves", decimal(unmet), decimal(plan.DailyLimit))
	default:
		plan.Pause = pausef(PauseNoAllowance, "the accounts need %s GRT more than the escrow contract may take; raise the allowance", decimal(unmet))
	}
}

// planDeposits returns one transaction for the head of the queue, after an approval if it needs one.
func (m *Manager) planDeposits(plan *Plan) (actions []action) {
	var deposits []deposit
	left := m.options.Allowance.Max(plan.Allowance)
	for _, a := range plan.Accounts {
		if value := a.TopUp.Min(left); value.Cmp(dust()) >= 0 && len(deposits) < maxDeposits {
			deposits, left = append(deposits, deposit{a.Indexer, value}), left.Sub(value)
		}
	}
	if deposits == nil {
		return nil
	}
	call := m.chain.deposit(deposits)
	if call.total().Cmp(plan.Allowance) > 0 {
		actions = append(actions, m.chain.approve(m.options.Allowance))
	}
	return append(actions, call)
}
