package crosscheck

import (
	"slices"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/standing"
)

const maxFindings = 1024

// Finding is a confirmed difference. It never changes once filed.
type Finding struct {
	Deployment graph.DeploymentID `json:"deployment"`
	Verdict    standing.Agreement `json:"verdict"`
	Since      time.Time          `json:"since"`
	Block      uint64             `json:"block"`
	Blamed     []graph.IndexerID  `json:"blamed"` // one if outvoted, else none
	Path       string             `json:"path"`   // where the answers first differ
	Sides      []Side             `json:"sides"`
	Evidence   string             `json:"evidence"` // its id, if any was kept
}

// Side is the indexers that gave one answer.
type Side struct {
	Indexers []graph.IndexerID `json:"indexers"`
	Value    string            `json:"value"` // an excerpt; empty if there is nothing at the path
	Blamed   bool              `json:"blamed"`
}

func newFindings(deployment graph.DeploymentID, r ruling, h *hearing, record *evidence.Record) (findings []*Finding) {
	subjects := r.blamed
	if len(subjects) == 0 {
		subjects = h.parties()[:1]
	}
	for _, id := range subjects {
		f := &Finding{Deployment: deployment, Verdict: r.verdict, Since: time.Now().UTC(), Block: h.block, Blamed: []graph.IndexerID{}}
		if f.Path, f.Sides = h.sides(id, r); r.verdict == standing.Outvoted {
			f.Blamed = append(f.Blamed, id)
		}
		if record != nil {
			f.Evidence = record.ID().String()
		}
		findings = append(findings, f)
	}
	return findings
}

// sides tells where a party's answer departs from that of its opponent with the most support.
func (h *hearing) sides(party graph.IndexerID, r ruling) (path string, sides []Side) {
	place := h.place(party)
	opponent := slices.MinFunc(h.opponents(place), func(a, b int) int { return len(h.opponents(a)) - len(h.opponents(b)) })
	_, difference := h.probe.Compare(h.testimonies[place].Body, h.testimonies[opponent].Body)
	sides = []Side{{Value: difference.A, Blamed: slices.Contains(r.blamed, party)}, {Value: difference.B}}
	for other, t := range h.testimonies {
		if !h.conflicts[other][place] && h.conflicts[other][opponent] {
			sides[0].Indexers = append(sides[0].Indexers, t.Indexer.ID)
		} else if !h.conflicts[other][opponent] && h.conflicts[other][place] {
			sides[1].Indexers = append(sides[1].Indexers, t.Indexer.ID)
		}
	}
	return difference.Path, sides
}

// parties lists the indexers that must answer for the finding to be cleared.
func (f *Finding) parties() []graph.IndexerID {
	if len(f.Blamed) > 0 {
		return f.Blamed
	}
	return slices.Concat(f.Sides[0].Indexers, f.Sides[1].Indexers)
}

// docket holds the findings that stand, and keeps the book in step with them.
type docket struct {
	book *standing.Book

	mu       sync.Mutex
	findings []*Finding // the oldest first
}

// add reports false if the finding is known, or there is no room. It replaces what it
// explains: the deployment's dispute, or all its findings if it is not deterministic.
func (d *docket) add(f *Finding) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.findings) >= maxFindings || slices.ContainsFunc(d.findings, func(old *Finding) bool {
		return old.Deployment == f.Deployment && (old.Verdict == standing.NotDeterministic || old.Verdict == f.Verdict && slices.Equal(old.Blamed, f.Blamed))
	}) {
		return false
	}
	d.findings = append(slices.DeleteFunc(d.findings, func(old *Finding) bool {
		return old.Deployment == f.Deployment && (f.Verdict == standing.NotDeterministic ||
			old.Verdict == standing.Disputed && slices.ContainsFunc(f.Blamed, func(id graph.IndexerID) bool { return slices.Contains(old.parties(), id) }))
	}), f)
	d.publish(f.Deployment)
	return true
}

func (d *docket) remove(f *Finding) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.findings = slices.DeleteFunc(d.findings, func(old *Finding) bool { return old == f })
	d.publish(f.Deployment)
}

func (d *docket) holds(f *Finding) bool { return slices.Contains(d.all(), f) }

func (d *docket) all() []*Finding {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.findings)
}

func (d *docket) publish(deployment graph.DeploymentID) {
	var agreement standing.Agreement
	var blamed []standing.Blame
	for _, f := range d.findings {
		if f.Deployment != deployment {
			continue
		}
		if agreement != standing.Disputed { // which alone leaves a wrong indexer serving
			agreement = f.Verdict
		}
		for _, id := range f.Blamed {
			blamed = append(blamed, standing.Blame{Indexer: id, Since: f.Since})
		}
	}
	d.book.SetAgreement(deployment, agreement, blamed)
}
