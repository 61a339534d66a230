package accounts

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

const (
	maxNameLength = 100
	maxListLength = 100
	maxHostBytes  = 253
	maxAliasBytes = 200
	// maxAmount keeps a cap in billionths within the database's integers.
	maxAmount = 1e9
	// maxQueries is exact in any reader of JSON.
	maxQueries = 1e15
)

// Limits bound a key, a customer's keys together, or all free use. Zero is not set.
type Limits struct {
	RatePerSecond  float64 `json:"rate_limit_per_second,omitempty"`
	RatePerCaller  float64 `json:"rate_limit_per_caller,omitempty"`
	MonthlyCapUSD  float64 `json:"monthly_cap_usd,omitempty"`
	MonthlyQueries uint64  `json:"monthly_queries,omitempty"`
}

func (l Limits) auth() auth.Limits {
	return auth.Limits{
		RatePerSecond: l.RatePerSecond, RatePerCaller: l.RatePerCaller,
		MonthlyCap: auth.Dollars(l.MonthlyCapUSD), MonthlyQueries: l.MonthlyQueries,
	}
}

var limitNames = [...]string{"rate_limit_per_second", "rate_limit_per_caller", "monthly_cap_usd", "monthly_queries"}

// amounts are in the order of limitNames.
func amounts(l auth.Limits) [len(limitNames)]float64 {
	return [...]float64{l.RatePerSecond, l.RatePerCaller, l.MonthlyCap.Float(), float64(l.MonthlyQueries)}
}

func (l *Limits) fields() fields {
	return fields{
		"rate_limit_per_second": positive(&l.RatePerSecond, "a number"),
		"rate_limit_per_caller": positive(&l.RatePerCaller, "a number"),
		"monthly_cap_usd":       positive(&l.MonthlyCapUSD, "a number"),
		"monthly_queries":       positive(&l.MonthlyQueries, "a whole number"),
	}
}

func (l Limits) validate() error {
	for i, amount := range [...]float64{l.RatePerSecond, l.RatePerCaller, l.MonthlyCapUSD} {
		if !(amount >= 0 && amount <= maxAmount) {
			return invalid(limitNames[i], "want a number above 0, and at most %.0f", maxAmount)
		}
	}
	if l.MonthlyQueries > maxQueries {
		return invalid("monthly_queries", "want at most %.0f", maxQueries)
	}
	return nil
}

// Settings are what can be changed about a key. An empty list restricts nothing.
type Settings struct {
	Name        string               `json:"name"`
	Subgraphs   []graph.SubgraphID   `json:"subgraphs,omitempty"`
	Deployments []graph.DeploymentID `json:"deployments,omitempty"`
	Aliases     []string             `json:"aliases,omitempty"`
	Domains     []string             `json:"domains,omitempty"`
	Limits
	Quorum    int   `json:"quorum,omitempty"`
	Monotonic *bool `json:"monotonic,omitempty"`
}

// ParseSettings reads a JSON object strictly. An empty body sets nothing.
func ParseSettings(body []byte) (settings Settings, err error) {
	if len(body) > 0 {
		err = settings.patch(body)
	}
	return settings, err
}

func (s *Settings) patch(body []byte) error {
	all := s.fields()
	all["name"] = plain(&s.Name, "text")
	all["subgraphs"] = listOf(&s.Subgraphs, parseSubgraph)
	all["deployments"] = listOf(&s.Deployments, graph.ParseDeploymentID)
	all["aliases"] = plain(&s.Aliases, "a list of names")
	all["domains"] = plain(&s.Domains, "a list of hosts")
	all["quorum"] = positive(&s.Quorum, "a whole number")
	all["monotonic"] = plain(&s.Monotonic, "true or false")
	if err := all.patch(body); err != nil {
		return err
	}
	return s.validate()
}

// shortestSubgraphID is far below the 43 or 44 letters of a real one.
const shortestSubgraphID = 32

// parseSubgraph also refuses what is base58 only by chance, and would allow nothing.
func parseSubgraph(spelling string) (graph.SubgraphID, error) {
	if _, err := graph.ParseDeploymentID(spelling); err == nil {
		return graph.SubgraphID{}, errors.New(`want a subgraph id, got a deployment id, which goes in "deployments"`)
	}
	if len(spelling) < shortestSubgraphID {
		return graph.SubgraphID{}, errors.New(`too short for a subgraph id; a name goes in "aliases"`)
	}
	return graph.ParseSubgraphID(spelling)
}

var hostPattern = regexp.MustCompile(`^(\*|\*?[\w.-]+|\[[0-9A-Fa-f:.]+\])$`)

func (s *Settings) validate() error {
	if err := checkText("name", s.Name, maxNameLength); err != nil {
		return err
	}
	for i, length := range []int{len(s.Subgraphs), len(s.Deployments), len(s.Aliases), len(s.Domains)} {
		if length > maxListLength {
			return invalid([]string{"subgraphs", "deployments", "aliases", "domains"}[i], "want at most %d, got %d", maxListLength, length)
		}
	}
	for _, alias := range s.Aliases {
		if len(alias) > maxAliasBytes || checkText("", alias, maxAliasBytes) != nil || slices.Contains(strings.Split(alias, "/"), "") {
			return invalid("aliases", "want names such as swaps or team/swaps, got %q", text.Clip(alias, 40))
		}
	}
	for _, domain := range s.Domains {
		if len(domain) > maxHostBytes || !hostPattern.MatchString(domain) {
			return invalid("domains", "want hosts such as example.com or *.example.com, in ASCII and without a scheme, port or path, got %q", text.Clip(domain, 40))
		}
	}
	if s.Quorum != 0 && s.Quorum != 2 && s.Quorum != 3 {
		return invalid("quorum", "want 2 or 3")
	}
	return s.Limits.validate()
}

// checkText wants one line that a terminal can show.
func checkText(field, value string, maxLength int) error {
	switch {
	case !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl):
		return invalid(field, "want one line of UTF-8, without control characters")
	case utf8.RuneCountInString(value) > maxLength:
		return invalid(field, "want at most %d characters", maxLength)
	}
	return nil
}
