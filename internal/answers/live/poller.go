package live

import (
	"context"
	"fmt"
	"slices"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/chain"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/lib/clock"
)

const (
	// reviewEvery is how often every subscriber's key is checked.
	reviewEvery = 5 * time.Second
	// glanceEvery is how often a waiting poller looks at the chain's head.
	glanceEvery = time.Second
	// strainedPace is the least time between polls while the gateway is overloaded.
	strainedPace = 30 * time.Second
	// strikesToEnd are the lasting errors in a row that end a query which has had
	// answers. One may be an indexer's lie.
	strikesToEnd = 3

	// A request is held as body, text and variables, and an answer with two encodings.
	copies         = 3
	pollerOverhead = 4 << 10
	// largestShare keeps one answer to this part of MaxBytes.
	largestShare = 16
)

// poller asks one query for all its subscribers.
type poller struct {
	hub     *Hub
	key     pollerKey
	target  dispatch.Target
	wishes  dispatch.Wishes
	request *graphql.Request
	stop    context.CancelFunc

	// Owned by run.
	pace    pace
	strikes int

	// Under the Hub's mutex.
	accounts  map[string]*account // by API key
	leastPaid auth.USD
	turns     uint64
	current   *Push
	fetched   time.Time
	bytes     int64
}

func newPoller(h *Hub, key pollerKey, q *dispatch.Query, wishes dispatch.Wishes) *poller {
	request := *q.Request
	request.Variables = slices.Clone(request.Variables) // they lie in the client's body, which may be far larger
	return &poller{
		hub: h, key: key, target: q.Target, wishes: wishes, request: &request,
		pace: pace{least: h.Limits().Interval}, accounts: map[string]*account{},
	}
}

func (p *poller) run(ctx context.Context) {
	// Apart from the polls, which may take a minute.
	p.hub.running.Go(func() {
		for clock.Sleep(ctx, reviewEvery) {
			p.review()
		}
	})
	for ctx.Err() == nil {
		wait := p.untilDue()
		if wait <= 0 {
			p.poll(ctx)
		}
		clock.Sleep(ctx, min(wait, glanceEvery))
	}
}

func (p *poller) untilDue() time.Duration {
	if time.Since(p.pace.polled) < strainedPace && p.hub.opts.Strained() {
		return glanceEvery / 2
	}
	return p.pace.wait(p.head(), p.request.Blocks.Latest, time.Now())
}

// head follows the target to whichever chain its present version is on.
func (p *poller) head() *chain.Head {
	resolved, refusal := p.hub.opts.Dispatcher.Resolve(&dispatch.Query{Grant: auth.Anonymous("", ""), Target: p.target, Request: p.request})
	if refusal != nil {
		return &chain.Head{}
	}
	return resolved.Head
}

// review ends the subscriptions whose keys no longer allow them, and wakes those that a limit has held back.
func (p *poller) review() {
	p.hub.mu.Lock()
	subscribers := slices.Collect(p.subscribers())
	p.wakeOwed()
	p.hub.mu.Unlock()
	allowed := map[Caller]bool{}
	for _, s := range subscribers {
		if who := (Caller{Key: s.caller.Key, Origin: s.caller.Origin}); !allowed[who] {
			_, _, end := s.authorize("")
			if allowed[who] = end == nil; end != nil {
				s.finish(end)
			}
		}
	}
}

func (p *poller) poll(ctx context.Context) {
	previous := p.pace.polled
	p.pace.polled = time.Now()
	pay := p.choosePayer()
	if pay == nil {
		return
	}
	var asked uint64
	if p.request.Blocks.Latest {
		asked = p.pace.minBlock(pay.resolved.Head)
		pay.query.Wishes.MinBlock = max(p.wishes.MinBlock, asked)
	}
	outcome := p.hub.opts.Dispatcher.Serve(ctx, pay.query)
	o := outcome.Shared()
	outcome.Close()
	head := p.head()
	p.pace.head = head.Number
	end, sound := p.examine(o)
	push := &Push{Outcome: o, digest: digestOf(o)}

	p.hub.mu.Lock()
	defer p.hub.mu.Unlock()
	p.charge(pay.account, o.Fees)
	result := pollFailed
	switch {
	case len(p.accounts) == 0:
		return
	case o.Err != nil && o.Err.Code == dispatch.CodePaymentRequired:
		for s := range pay.account.subscribers {
			p.end(s, &End{Reason: ReasonKey, Err: o.Err})
		}
		p.pace.polled = previous // nobody was asked, so the next key takes this turn
	case !sound:
		p.fail(end)
	case !p.pace.accept(p.blockOf(o, asked), head, time.Now()):
		result = pollOlder
	default:
		result = p.publish(push, pay.payer)
	}
	p.hub.metrics.polls.WithLabelValues(string(result)).Inc()
	p.wakeOwed()
}

// blockOf returns the block that an answer counts for. The search has vouched for the one that it was asked.
func (p *poller) blockOf(o *dispatch.Outcome, asked uint64) uint64 {
	if !p.request.Blocks.Latest {
		return 0
	}
	return max(o.Block, asked)
}

// examine reports whether an outcome can be pushed, and if not, the end that it calls for if it lasts.
func (p *poller) examine(o *dispatch.Outcome) (end *End, sound bool) {
	switch largest := p.hub.Limits().MaxBytes / largestShare / copies; {
	case o.Err != nil && o.Err.Retryable:
		return nil, false
	case o.Err != nil:
		return &End{Reason: ReasonQuery, Err: o.Err}, false
	case !o.HasData:
		return mistakeIn(o), false
	case int64(len(o.Body)) > largest:
		return &End{Reason: ReasonMemory, Err: tooLarge(fmt.Sprintf("a subscription's answer may be at most %d bytes (max_subscription_bytes)", largest))}, false
	}
	return nil, Embeddable(o.Body)
}
