package auth

import (
	"math"
	"slices"
	"sync/atomic"
	"time"

	"graphgateway/auth/internal/ledger"
	"graphgateway/graph"
)

// Grant is one query's permission, under the key's settings at the time it was
// authenticated. It is safe for concurrent use. All its errors are *Error.
type Grant struct {
	key, user string
	identity  *identity    // nil: it has neither id nor name
	rules     *rules       // nil: unrestricted
	stored    *storedEntry // nil: it is from the source
	allowance
	quorum    uint8
	monotonic bool
	begun     atomic.Int32
	ledger    *ledger.Ledger // nil: nothing is counted
}

// Anonymous returns the grant of someone who pays for each query: it has no
// key, no restrictions and no limits.
// label stands in for the key in billing records.
func Anonymous(label, user string) *Grant { return &Grant{key: label, user: user} }

// Key returns the API key. It is a secret.
func (g *Grant) Key() string { return g.key }

// User returns the key's owner; "" for a special key.
func (g *Grant) User() string { return g.user }

// String leaves the key out, so that a grant is safe to print.
func (g *Grant) String() string { return "grant for " + g.user }

// Restricted reports whether only some targets are allowed.
func (g *Grant) Restricted() bool { return g.rules != nil && g.rules.restricted }

// AllowsSubgraph reports whether the subgraph may be queried.
func (g *Grant) AllowsSubgraph(id graph.SubgraphID) bool {
	return !g.Restricted() || slices.Contains(g.rules.subgraphs, id)
}

// AllowsDeployment reports whether a deployment that is a version of the given
// subgraphs may be queried. One that belongs to none needs an unrestricted key.
func (g *Grant) AllowsDeployment(of []graph.SubgraphID) bool {
	return !g.Restricted() || slices.ContainsFunc(of, g.AllowsSubgraph)
}

// AlsoAllowed returns the deployments, and the aliases with their versions, that a
// restricted key may query beside its subgraphs. Do not modify them.
func (g *Grant) AlsoAllowed() (deployments []graph.DeploymentID, aliases []string) {
	if g.rules == nil {
		return nil, nil
	}
	return g.rules.deployments, g.rules.aliases
}

// Quorum returns how many indexers must agree on an answer, or 0 if the key asks for no agreement.
func (g *Grant) Quorum() int { return int(g.quorum) }

// Monotonic reports whether the key's answers must never go back in time.
func (g *Grant) Monotonic() bool { return g.monotonic }

// Account names whom the key's limits belong to. It outlives a rotation, does not
// reveal the key, and is zero for an Anonymous grant.
func (g *Grant) Account() [16]byte { return g.account }

// Usage is a key's use in the current UTC month. A limit that is not set is nil.
type Usage struct {
	Month         string    `json:"month"`
	ResetsAt      time.Time `json:"resets_at"`
	Queries       uint64    `json:"queries"`
	SpentUSD      float64   `json:"spent_usd"`
	MonthlyCapUSD *float64  `json:"monthly_cap_usd"`
	RemainingUSD  *float64  `json:"remaining_usd"`
	RatePerSecond *float64  `json:"rate_limit_per_second"`
	RatePerCaller *float64  `json:"rate_limit_per_caller"`

	ID               string  `json:"id"`
	MonthlyQueries   *uint64 `json:"monthly_queries"`
	RemainingQueries *uint64 `json:"remaining_queries"`
}

// Usage reports the key's use on all replicas. Unlike the other methods it may
// wait for Redis, for up to a second.
func (g *Grant) Usage() Usage {
	month, queries, spent := time.Now().UTC(), uint64(0), ledger.USD(0)
	if g.ledger != nil {
		month, queries, spent = g.ledger.Usage(g.account)
	}
	usage := Usage{
		ID:            g.ID(),
		Month:         month.Format("2006-01"),
		ResetsAt:      time.Date(month.Year(), month.Month()+1, 1, 0, 0, 0, 0, time.UTC),
		Queries:       queries,
		SpentUSD:      USD(spent).Float(),
		MonthlyCapUSD: ifSet(g.limits.MonthlyCap.Float()),
		RatePerSecond: ifSet(g.limits.RatePerSecond),
		RatePerCaller: ifSet(g.limits.RatePerCaller),
	}
	if limit := g.limits.MonthlyCap; limit > 0 {
		usage.RemainingUSD = new((limit - min(limit, USD(spent))).Float())
	}
	if quota := g.limits.MonthlyQueries; quota > 0 {
		usage.MonthlyQueries, usage.RemainingQueries = &quota, new(quota-min(quota, queries))
	}
	return usage
}

func ifSet(limit float64) *float64 {
	if limit <= 0 {
		return nil
	}
	return &limit
}

// Kind classifies a refusal.
type Kind uint8

// The kinds of refusal.
const (
	Unauthenticated Kind = iota + 1
	Forbidden
	PaymentRequired
	RateLimited
)

// Error is a refusal. Its message is meant for the client and holds no secret.
type Error struct {
	Kind    Kind
	Message string
	// RetryAfter is positive for RateLimited and zero otherwise.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

func refuse(kind Kind, message string) error { return &Error{Kind: kind, Message: message} }

// limitError words the ledger's verdict, which is nil if the query may go on.
func limitError(r *ledger.Refusal) error {
	switch {
	case r == nil:
		return nil
	case r.Wait > 0:
		return &Error{Kind: RateLimited, Message: r.Message, RetryAfter: r.Wait}
	}
	return refuse(PaymentRequired, r.Message)
}

// USD is an amount in billionths of a dollar.
type USD uint64

const nanosPerDollar = 1e9

// Dollars converts an amount, rounding up so that no fee is free. Negative
// amounts and NaN become zero; amounts too large become the largest USD.
func Dollars(amount float64) USD {
	nanos := amount * nanosPerDollar
	switch {
	case !(nanos > 0):
		return 0
	case nanos >= math.MaxUint64:
		return math.MaxUint64
	}
	// A whole number of nano-dollars must not gain one from the product's rounding.
	if nearest := math.Round(nanos); nearest/nanosPerDollar == amount {
		return USD(nearest)
	}
	return USD(math.Ceil(nanos))
}

// Float returns the amount in dollars.
func (u USD) Float() float64 { return float64(u) / nanosPerDollar }
