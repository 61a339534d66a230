package accounts

import (
	"cmp"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/auth"
)

// account is what a monthly limit is held against: a key, a customer, or all free use.
// Those that are shared also name an auth.Pool.
type account string

const allFree account = "free"

func customerAccount(id CustomerID) account { return account("customer:" + id) }

// total is an account's use in a month, on all replicas.
type total struct {
	Queries uint64   `json:"queries"`
	Fees    auth.USD `json:"fees"`
}

type accountTotal struct {
	account account
	total
}

// reached names the monthly limit that t has reached, if any.
func (t total) reached(limits auth.Limits) string {
	switch {
	case limits.MonthlyQueries > 0 && t.Queries >= limits.MonthlyQueries:
		return "monthly query limit"
	case limits.MonthlyCap > 0 && t.Fees >= limits.MonthlyCap:
		return "monthly spending cap"
	}
	return ""
}

// replica is what is in force here. No query takes its lock.
type replica struct {
	ready atomic.Bool

	mu        sync.Mutex
	defaults  auth.Limits
	contents  contents
	customers map[CustomerID]Customer
	month     string
	flushes   int64
	totals    map[account]total
	// limits has the accounts with a monthly limit, so that news of their totals is
	// judged without a walk over all keys.
	limits  map[account]auth.Limits
	blocked map[BlockID]bool
}

func (r *replica) position() (stamp, month string, flushes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.contents.Stamp, r.month, r.flushes
}

// Ready reports whether the keys have been read, from the database or from the copy.
func (s *Store) Ready() bool { return s.replica.ready.Load() }

// SetDefaults replaces Options.Defaults.
func (s *Store) SetDefaults(defaults auth.Limits) {
	r := &s.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.defaults = defaults; s.Ready() {
		s.publishKeys()
	}
}

func (s *Store) defaults() auth.Limits {
	s.replica.mu.Lock()
	defer s.replica.mu.Unlock()
	return s.replica.defaults
}

func (s *Store) isFree(id CustomerID) bool {
	s.replica.mu.Lock()
	defer s.replica.mu.Unlock()
	return s.replica.customers[id].Free
}

// apply puts news in force, and on disk if it changes who is served.
func (s *Store) apply(found news) {
	if changed := s.take(found); changed != nil {
		s.saveCopy(changed)
	}
}

// take returns nil if keys and rules stay as they were.
func (s *Store) take(found news) *storedCopy {
	r := &s.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	changed := found.complete || found.contents != nil
	if found.contents != nil {
		r.contents, r.customers = *found.contents, make(map[CustomerID]Customer, len(found.contents.Customers))
		for _, customer := range r.contents.Customers {
			r.customers[customer.ID] = s.options.Plan.applyTo(customer)
		}
	}
	if found.complete {
		r.month, r.totals = found.month, map[account]total{}
	}
	if r.month == found.month { // or else it turned during the poll
		r.flushes = found.flushes
		for _, t := range found.totals {
			limits := r.limits[t.account]
			changed = changed || t.reached(limits) != r.totals[t.account].reached(limits)
			r.totals[t.account] = t.total
		}
	}
	if !changed {
		return nil
	}
	r.turnMonth()
	s.publishBlocks()
	s.publishKeys()
	r.ready.Store(true)
	return &storedCopy{Version: copyVersion, contents: r.contents, Month: r.month, Totals: maps.Clone(r.totals)}
}

// followClock lifts what has run out, with or without the database.
func (s *Store) followClock() {
	r := &s.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	if !s.Ready() {
		return
	}
	s.publishBlocks()
	if r.turnMonth() {
		s.publishKeys()
	}
}

func (r *replica) turnMonth() bool {
	month := monthOf(time.Now())
	if month == r.month {
		return false
	}
	r.month, r.totals, r.flushes = month, map[account]total{}, 0
	return true
}

// publishBlocks adds before it lifts, so that a rule that was replaced leaves no gap.
func (s *Store) publishBlocks() {
	r, at := &s.replica, time.Now()
	if s.options.SetBlockRule == nil {
		return
	}
	inForce := map[BlockID]bool{}
	for _, block := range r.contents.Blocks {
		if block.inForce(at) {
			if inForce[block.ID] = true; !r.blocked[block.ID] {
				s.options.SetBlockRule(string(block.ID), block.rule())
			}
		}
	}
	for id := range r.blocked {
		if !inForce[id] {
			s.options.SetBlockRule(string(id), nil)
		}
	}
	r.blocked = inForce
}

func (s *Store) publishKeys() {
	r := &s.replica
	r.limits = map[account]auth.Limits{}
	keys := make([]auth.StoredKey, 0, len(r.contents.Keys))
	for _, key := range r.contents.Keys {
		stored := auth.StoredKey{Hash: key.Hash, Key: auth.Key{
			ID: string(key.ID), Name: key.Name, User: string(key.Customer),
			Subgraphs: key.Subgraphs, Deployments: key.Deployments, Aliases: key.Aliases, Domains: key.Domains,
			Limits: key.auth(), Quorum: key.Quorum, Monotonic: key.Monotonic,
		}}
		stored.Pools, stored.Exhausted = r.terms(key.Key, s.options.Plan)
		keys = append(keys, stored)
		if key.OldSecretUntil != nil {
			stored.Hash, stored.Expires = key.OldHash, *key.OldSecretUntil
			keys = append(keys, stored)
		}
	}
	if s.options.SetKeys != nil {
		s.options.SetKeys(keys)
	}
}

// terms returns the limits that a key shares, and why it is refused, if it is.
func (r *replica) terms(key Key, plan Plan) (pools []auth.Pool, refusal string) {
	owner := r.customers[key.Customer]
	switch {
	case owner.Suspended:
		refusal = ErrSuspended.Error()
	case owner.Free && plan == Plan{}:
		refusal = "this gateway no longer offers a free plan"
	}
	hold := func(a account, limits auth.Limits, whose string) {
		if limits.MonthlyQueries > 0 || limits.MonthlyCap > 0 {
			r.limits[a] = limits
		}
		if limit := r.totals[a].reached(limits); limit != "" && refusal == "" {
			refusal = "the " + limit + " of " + whose + " is reached"
		}
	}
	share := func(a account, limits Limits, whose string) {
		if limits != (Limits{}) {
			pools = append(pools, auth.Pool{Name: string(a), Limits: limits.auth()})
			hold(a, limits.auth(), whose)
		}
	}
	own := key.auth()
	own.MonthlyQueries, own.MonthlyCap = cmp.Or(own.MonthlyQueries, r.defaults.MonthlyQueries), cmp.Or(own.MonthlyCap, r.defaults.MonthlyCap)
	hold(account(key.ID), own, "this API key")
	share(customerAccount(owner.ID), owner.Limits, "this account")
	if owner.Free {
		share(allFree, plan.AllFree, "all free accounts together")
	}
	return pools, refusal
}
