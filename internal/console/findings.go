package console

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck"
	"graphgateway/internal/standing"
)

// crossChecksView is what comparing answers has cost and found.
type crossChecksView struct {
	BudgetShare float64 `json:"budget_share"`
	Compared    uint64  `json:"compared"`
	Differed    uint64  `json:"differed"`
	Audits      uint64  `json:"audits"`
	FeesUSD     float64 `json:"fees_usd"`

	// Verdicts counts deployments, whichever findings are listed.
	Verdicts map[standing.Agreement]int `json:"verdicts"`
	Findings page[findingView]          `json:"findings"`
}

type findingView struct {
	Deployment graph.DeploymentID `json:"deployment"`
	Verdict    standing.Agreement `json:"verdict"`
	Since      time.Time          `json:"since"`
	Block      uint64             `json:"block"`
	Path       string             `json:"path"`
	Sides      []sideView         `json:"sides"`
	Evidence   string             `json:"evidence,omitempty"`
}

type sideView struct {
	Indexers []identity `json:"indexers"`
	Value    string     `json:"value"`
	Blamed   bool       `json:"blamed"`
}

// gravity puts first the findings that an operator can act on.
func gravity(f crosscheck.Finding) int {
	return slices.Index([]standing.Agreement{standing.Outvoted, standing.Disputed, standing.NotDeterministic}, f.Verdict)
}

func (c *Console) crossChecks(r *http.Request) (crossChecksView, *problem) {
	selector, failure := readSelector(r.URL.RawQuery)
	if failure != nil {
		return crossChecksView{}, failure
	}
	if len(selector.statuses) > 0 {
		return crossChecksView{}, badRequest("findings have no status: there are search, limit and skip")
	}
	report := c.opts.CrossChecks()
	view := crossChecksView{
		BudgetShare: c.opts.AuditShare, Compared: report.Compared, Differed: report.Differed, Audits: report.Audits, FeesUSD: report.FeesUSD,
		Verdicts: map[standing.Agreement]int{},
	}
	findings := slices.SortedFunc(slices.Values(report.Findings), func(a, b crosscheck.Finding) int {
		return cmp.Or(cmp.Compare(gravity(a), gravity(b)), b.Since.Compare(a.Since), slices.Compare(a.Deployment[:], b.Deployment[:]))
	})
	counted := map[graph.DeploymentID]standing.Agreement{} // each outvoted indexer has a finding of its own
	for _, f := range findings {
		if counted[f.Deployment] != f.Verdict {
			counted[f.Deployment] = f.Verdict
			view.Verdicts[f.Verdict]++
		}
	}
	call := &call{snapshot: c.opts.Snapshot(), search: newSearch(selector.search)}
	view.Findings = listing[crosscheck.Finding, findingView]{
		matches: func(f crosscheck.Finding) bool { return call.search.deployments.hold(f.Deployment) },
		view:    call.findingView,
	}.page(slices.Values(findings), selector)
	return view, nil
}

func (c *call) findingView(f crosscheck.Finding) findingView {
	view := findingView{
		Deployment: f.Deployment, Verdict: f.Verdict, Since: f.Since.UTC(), Block: f.Block, Path: f.Path, Evidence: f.Evidence,
		Sides: make([]sideView, len(f.Sides)),
	}
	for i, side := range f.Sides {
		view.Sides[i] = sideView{Indexers: make([]identity, len(side.Indexers)), Value: side.Value, Blamed: side.Blamed}
		for j, id := range side.Indexers {
			view.Sides[i].Indexers[j] = identity{ID: id}
			if indexer := c.snapshot.Indexer(id); indexer != nil { // it may have left the network since
				view.Sides[i].Indexers[j] = c.identify(indexer)
			}
		}
	}
	return view
}
