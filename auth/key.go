package auth

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"graphgateway/auth/internal/ledger"
	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

// Status is a key's standing with the operator's billing system.
type Status uint8

// The statuses, numbered as on the key topic.
const (
	Active Status = iota
	ServiceShutoff
	MonthlyCapReached
)

// ParseStatus reads a query_status.
func ParseStatus(name string) (Status, error) {
	if i := slices.Index(statusNames, name); i >= 0 {
		return Status(i), nil
	}
	return ServiceShutoff, fmt.Errorf("unknown query status %q: want ACTIVE, SERVICE_SHUTOFF or MONTHLY_CAP_REACHED", text.Clip(name, 24))
}

var statusNames = []string{"ACTIVE", "SERVICE_SHUTOFF", "MONTHLY_CAP_REACHED"}

func (s Status) String() string {
	if s > MonthlyCapReached {
		s = ServiceShutoff
	}
	return statusNames[s]
}

// Limits bound the use of one key. A zero field is not set.
type Limits struct {
	RatePerSecond  float64 // queries a second, all callers together
	RatePerCaller  float64 // queries a second from one address
	MonthlyCap     USD     // fees in a UTC month
	MonthlyQueries uint64  // queries in a UTC month, paid or not
}

func (l Limits) or(defaults Limits) Limits {
	return Limits{
		RatePerSecond:  cmp.Or(l.RatePerSecond, defaults.RatePerSecond),
		RatePerCaller:  cmp.Or(l.RatePerCaller, defaults.RatePerCaller),
		MonthlyCap:     cmp.Or(l.MonthlyCap, defaults.MonthlyCap),
		MonthlyQueries: cmp.Or(l.MonthlyQueries, defaults.MonthlyQueries),
	}
}

// Key is an API key and its settings. An empty list restricts nothing; of Subgraphs,
// Deployments and Aliases, a target need be in only one.
type Key struct {
	Key       string // 32 hex digits
	User      string
	Status    Status
	Subgraphs []graph.SubgraphID
	Domains   []string
	Limits    Limits
	Quorum    int // how many indexers must agree on an answer: 2 or 3; 0 is not set
	// Monotonic asks that the key's answers never go back in time; nil is not set.
	Monotonic *bool

	// ID owns the limits and the usage, so that they pass to a key that replaces this one.
	ID, Name    string
	Deployments []graph.DeploymentID
	Aliases     []string
}

func (k *Key) entry(key digest) entry {
	quorum, ok := readQuorum(k.Quorum)
	e := entry{key: key, user: k.User, rules: rules{
		status:      k.Status,
		unreadable:  !ok && k.Quorum != 0,
		quorum:      quorum,
		monotonic:   toggleOf(k.Monotonic),
		restricted:  len(k.Subgraphs)+len(k.Deployments)+len(k.Aliases) > 0,
		subgraphs:   slices.Clone(k.Subgraphs),
		deployments: slices.Clone(k.Deployments),
		aliases:     slices.Clone(k.Aliases),
		domains:     slices.Clone(k.Domains),
		limits:      k.Limits,
	}.compact()}
	e.identify(k.ID, k.Name)
	return e
}

// readQuorum reports false for a quorum that no query could be held to.
func readQuorum(n int) (uint8, bool) {
	if n != 2 && n != 3 {
		return 0, false
	}
	return uint8(n), true
}

// toggle is a boolean that may be left to its default.
type toggle struct{ set, on bool }

func toggleOf(value *bool) toggle { return toggle{value != nil, value != nil && *value} }

func (t toggle) or(fallback bool) bool { return t.on || !t.set && fallback }

// digest stands for a key, or names an account, without revealing it.
type digest = ledger.ID

// keyDigest reports false for anything but 32 hex digits. Letter case matters.
func keyDigest(key string) (digest, bool) {
	var digits [32]byte
	var decoded [16]byte
	if len(key) != len(digits) {
		return digest{}, false
	}
	copy(digits[:], key)
	if _, err := hex.Decode(decoded[:], digits[:]); err != nil {
		return digest{}, false
	}
	return ledger.IDOf(digits[:]), true
}

// rules are what a key may do. They never change once published.
type rules struct {
	status      Status
	unreadable  bool   // some restriction could not be read, so nothing is allowed
	restricted  bool   // only the listed targets are allowed, even if there are none
	quorum      uint8  // before defaults; here it fills padding
	monotonic   toggle // likewise
	subgraphs   []graph.SubgraphID
	deployments []graph.DeploymentID
	aliases     []string
	domains     []string
	limits      Limits // before defaults
}

// restrictTo limits r to the listed targets. An id that cannot be parsed
// allows nothing, but still makes the key a restricted one.
func (r *rules) restrictTo(subgraphs, deployments, aliases []string) {
	r.restricted = len(subgraphs)+len(deployments)+len(aliases) > 0
	r.subgraphs, r.deployments, r.aliases = readable(subgraphs, graph.ParseSubgraphID), readable(deployments, graph.ParseDeploymentID), aliases
}

func readable[ID any](spellings []string, parse func(string) (ID, error)) (ids []ID) {
	for _, spelling := range spellings {
		if id, err := parse(spelling); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// compact returns nil for the rules of most keys: active and unrestricted.
func (r rules) compact() *rules {
	if r.status == Active && !r.unreadable && !r.restricted && r.quorum == 0 && !r.monotonic.set && len(r.domains) == 0 && r.limits == (Limits{}) {
		return nil
	}
	kept := r
	return &kept
}

// usable reports whether any request could pass the rules, which may be nil.
func (r *rules) usable(paymentRequired bool) bool {
	return r == nil || (r.status == Active || !paymentRequired) && !r.unreadable && (!r.restricted || len(r.subgraphs)+len(r.deployments)+len(r.aliases) > 0)
}

func (r *rules) allowsOrigin(origin string) bool {
	if len(r.domains) == 0 {
		return true
	}
	host := originHost(origin)
	return slices.ContainsFunc(r.domains, func(pattern string) bool {
		suffix := strings.TrimLeft(pattern, "*")
		if suffix != pattern && len(host) > len(suffix) {
			return strings.EqualFold(host[len(host)-len(suffix):], suffix)
		}
		return strings.EqualFold(host, suffix)
	})
}

// originHost returns the host of an Origin header, or "" if it is not one.
func originHost(origin string) string {
	scheme, host, found := strings.Cut(origin, "://")
	host = strings.TrimSuffix(host, "/")
	if !found || strings.ContainsAny(scheme, "/?#:") || strings.ContainsFunc(host, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`/?#@\`, r)
	}) {
		return ""
	}
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		return host[:colon]
	}
	return host
}
