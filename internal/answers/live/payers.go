package live

import (
	"cmp"
	"maps"
	"slices"

	"graphgateway/auth"
	"graphgateway/internal/dispatch"
)

// triesPerKey bounds the subscribers of one key that are tried as a poll's payer.
// They differ only in their callers' rate limits.
const triesPerKey = 4

// account is one key's part in a poller. The Hub's mutex guards it.
type account struct {
	subscribers map[*Subscription]struct{}
	paid        auth.USD
	turn        uint64 // the last poll that it paid; it decides where there are no fees
}

func (p *poller) join(s *Subscription) {
	a := p.accounts[s.caller.Key]
	if a == nil {
		// A newcomer owes nothing for the polls before its time.
		a = &account{subscribers: map[*Subscription]struct{}{}, paid: p.leastPaid}
		p.accounts[s.caller.Key] = a
	}
	a.subscribers[s] = struct{}{}
}

// payment is who pays a poll.
type payment struct {
	account  *account
	payer    *Subscription
	query    *dispatch.Query
	resolved *dispatch.Resolved
}

// choosePayer returns a subscriber of the key that has paid least, among those that
// their rate limits admit. It returns nil if there is none, or nothing to ask.
func (p *poller) choosePayer() *payment {
	p.hub.mu.Lock()
	accounts := slices.SortedFunc(maps.Values(p.accounts), func(a, b *account) int {
		return cmp.Or(cmp.Compare(a.paid, b.paid), cmp.Compare(a.turn, b.turn))
	})
	p.hub.mu.Unlock()
	for _, a := range accounts {
		for _, s := range p.someOf(a) {
			q, resolved, end := s.authorize(labelPoll)
			switch {
			case end != nil:
				s.finish(end)
			case resolved == nil:
				return nil
			case s.admit(q):
				return &payment{a, s, s.number(q), resolved}
			}
		}
	}
	return nil
}

func (p *poller) someOf(a *account) (some []*Subscription) {
	p.hub.mu.Lock()
	defer p.hub.mu.Unlock()
	for s := range a.subscribers {
		if some = append(some, s); len(some) == triesPerKey {
			break
		}
	}
	return some
}

// charge books a poll's fees. The Hub's mutex is held.
func (p *poller) charge(a *account, fees auth.USD) {
	p.turns++
	p.leastPaid = max(p.leastPaid, a.paid)
	a.paid, a.turn = a.paid+fees, p.turns
}
