package standing

import (
	"slices"
	"time"

	"graphgateway/graph"
)

// Agreement is what audits have found wrong with a deployment. Empty is nothing.
type Agreement string

// The findings.
const (
	Outvoted         Agreement = "outvoted"          // a majority contradicts some indexer
	Disputed         Agreement = "disputed"          // answers differ, and no majority tells which is right
	NotDeterministic Agreement = "not_deterministic" // honest indexers differ on it
)

// Blame is an indexer that a majority has contradicted.
type Blame struct {
	Indexer graph.IndexerID
	Since   time.Time
}

// findings are rare, so a page without any holds only a nil pointer.
type findings struct {
	agreement Agreement
	blamed    []Blame
}

// SetAgreement replaces what audits have found on a deployment.
func (b *Book) SetAgreement(deployment graph.DeploymentID, agreement Agreement, blamed []Blame) {
	page := b.Peek(deployment)
	if page == nil {
		page = b.Page(deployment, time.Now())
	}
	if agreement == "" {
		page.findings.Store(nil)
	} else {
		page.findings.Store(&findings{agreement, blamed})
	}
}

// Agreement returns what audits have found on a deployment.
func (b *Book) Agreement(deployment graph.DeploymentID) Agreement {
	if page := b.Peek(deployment); page != nil {
		if found := page.findings.Load(); found != nil {
			return found.agreement
		}
	}
	return ""
}

// Disagrees reports whether a majority has contradicted the indexer.
func (p *Page) Disagrees(id graph.IndexerID) bool { return !p.blamedAt(id).IsZero() }

// blamedAt is zero for an indexer that is not blamed, and for a nil page.
func (p *Page) blamedAt(id graph.IndexerID) time.Time {
	if p == nil {
		return time.Time{}
	}
	if found := p.findings.Load(); found != nil {
		if i := slices.IndexFunc(found.blamed, func(b Blame) bool { return b.Indexer == id }); i >= 0 {
			return found.blamed[i].Since
		}
	}
	return time.Time{}
}

// UsedAt returns the time of the deployment's last query.
func (p *Page) UsedAt() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.usedAt
}
