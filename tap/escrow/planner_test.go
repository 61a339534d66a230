package escrow

import (
	"slices"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
)

// Their debts of 30 and 5 GRT make targets of 64 and 16.
var large, small = graph.IndexerID{1}, graph.IndexerID{2}

// planning is a manager with an empty journal on day 100, and what it has read from the chain.
type planning struct {
	*Manager
	view
}

func newPlanning(t *testing.T) *planning {
	options := sampleOptions(t)
	options.Dir, options.Allowance, options.DailyLimit = t.TempDir(), grt(1000), grt(1000)
	options.Now = func() time.Time { return onDay(100) }
	m, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() })
	m.active = map[graph.IndexerID]bool{}
	return &planning{m, view{head: head{time: 1000}, grt: grt(1000), allowance: grt(1000), accounts: []accountView{
		{indexer: large, debt: grt(30), wanted: true}, {indexer: small, debt: grt(5), wanted: true},
	}}}
}

// decide returns the plan, and its first transaction, which is empty if there is none.
func (p *planning) decide(t *testing.T) (*Plan, action) {
	t.Helper()
	plan, next, err := p.plan(&p.view)
	if err != nil {
		t.Fatal(err)
	}
	if next == nil {
		return plan, action{}
	}
	return plan, *next
}

func TestDepositsStayWithinTheWalletTheLimitAndTheAllowance(t *testing.T) {
	spent := func(day float64) func(*planning) {
		return func(p *planning) {
			p.options.DailyLimit, p.journal.Spends = grt(80), []spend{{onDay(day), grt(50)}}
		}
	}
	for name, c := range map[string]struct {
		edit     func(*planning)
		deposits float64
		pause    PauseReason
	}{
		"enough of all":         {func(*planning) {}, 80, ""},
		"an empty wallet":       {func(p *planning) { p.grt = graph.Wei{} }, 0, PauseNoGRT},
		"half of what is due":   {func(p *planning) { p.grt = grt(40) }, 40, PauseNoGRT},
		"deposits of today":     {spent(99.01), 30, PauseDailyLimit},
		"deposits of a day ago": {spent(99), 80, ""},
		"a pending deposit": {func(p *planning) {
			p.journal.Pending = &pending{action: action{Deposits: []deposit{{large, grt(990)}}}}
		}, 10, PauseDailyLimit},
		"an allowance that is not ours to raise": {func(p *planning) { p.options.Allowance, p.allowance = graph.Wei{}, grt(20) }, 20, PauseNoAllowance},
	} {
		p := newPlanning(t)
		c.edit(p)
		plan, next := p.decide(t)
		var pause PauseReason
		if plan.Pause != nil {
			pause = plan.Pause.Reason
		}
		if next.total() != amount(c.deposits) || pause != c.pause {
			t.Errorf("%s: deposits of %s GRT and the pause %q, want %v and %q", name, decimal(next.total()), pause, c.deposits, c.pause)
		}
	}
}

func TestAuthorizationAndApprovalComeBeforeTheDeposit(t *testing.T) {
	p := newPlanning(t)
	p.options.Signers, p.options.AuthorizeSigners = []*graph.SigningKey{p.options.PayerKey}, true
	p.signers, p.allowance = make([]authorization, 1), graph.Wei{}
	want := []Account{
		{Indexer: large, Debt: grt(30), Target: grt(64), TopUp: grt(64)},
		{Indexer: small, Debt: grt(5), Target: grt(16), TopUp: grt(16)},
	}
	if plan, next := p.decide(t); !slices.Equal(plan.Accounts, want) || len(plan.Steps) != 2 || next.To != p.options.Contracts.Collector {
		t.Errorf("got %+v, and first %q", plan, next.Summary)
	}
	p.signers[0].authorizer = p.options.Payer
	if _, next := p.decide(t); next.Summary != p.chain.approve(grt(1000)).Summary {
		t.Errorf("with an authorized signer: %q", next.Summary)
	}
}

func TestAnUnusableSignerIsAWarningAndStopsNoDeposit(t *testing.T) {
	p := newPlanning(t)
	p.options.Signers = []*graph.SigningKey{p.options.PayerKey}
	for want, signer := range map[string]authorization{
		"is not authorized": {},
		"belongs to payer":  {authorizer: graph.Address{9}},
		"is revoked":        {authorizer: p.options.Payer, revoked: true},
		"is thawing":        {authorizer: p.options.Payer, thawing: true},
	} {
		p.signers = []authorization{signer}
		if plan, next := p.decide(t); len(plan.Warnings) != 1 || !strings.Contains(plan.Warnings[0], want) || next.total() != grt(80) {
			t.Errorf("want %q, got %q and %q", want, plan.Warnings, next.Summary)
		}
	}
}

func TestOnlyOurLongIdleAccountsAreReclaimed(t *testing.T) {
	c := newPlanning(t).chain
	thawUntil := func(end uint64, wanted bool) func(*planning) {
		return func(p *planning) {
			a := &p.accounts[0]
			a.thawing, a.thawEnd, a.wanted = a.balance, end, wanted
		}
	}
	for name, c := range map[string]struct {
		edit func(*planning)
		want action
	}{
		"idle for 29 days":  {func(*planning) {}, c.thaw(large, grt(64))},
		"idle for 27 days":  {edit: func(p *planning) { p.journal.Funded[large] = onDay(73) }},
		"not asked to":      {edit: func(p *planning) { p.options.ReclaimIdle = false }},
		"funded by another": {edit: func(p *planning) { p.journal.Funded = nil }},
		"an unread network": {edit: func(p *planning) { p.active = nil }},
		"still thawing":     {edit: thawUntil(1000, false)},
		"thawed":            {thawUntil(999, false), c.withdraw(large)},
		"in use again":      {thawUntil(999, true), c.cancelThaw(large)},
	} {
		p := newPlanning(t)
		p.options.ReclaimIdle, p.journal.Funded = true, map[graph.IndexerID]time.Time{large: onDay(71)}
		p.accounts = []accountView{{indexer: large, escrowAccount: escrowAccount{balance: grt(64)}}}
		c.edit(p)
		if _, next := p.decide(t); next.Summary != c.want.Summary {
			t.Errorf("%s: got %q, want %q", name, next.Summary, c.want.Summary)
		}
	}
}

func TestReplacementsRaiseTheFeeUpToABound(t *testing.T) {
	fresh := gasTerms{21_000, graph.NewWei(100), graph.NewWei(1000)}
	terms := fresh
	for range 12 {
		terms = outbid(terms, fresh)
	}
	if first := outbid(fresh, fresh); first.tip != graph.NewWei(126) || first.feeCap != graph.NewWei(1251) {
		t.Errorf("the first replacement offers %+v", first)
	}
	if outbid(terms, fresh) != terms || terms.feeCap.Cmp(fresh.feeCap.Mul(maxOverbid)) > 0 {
		t.Errorf("the twelfth replacement offers %+v", terms)
	}
}
