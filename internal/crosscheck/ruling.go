package crosscheck

import (
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/compare"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/standing"
)

// hearing is one poll, with its answers compared.
type hearing struct {
	block       uint64
	probe       *compare.Probe
	testimonies []dispatch.Testimony
	conflicts   [maxJury][maxJury]bool // by the places of two testimonies
}

func newHearing(block uint64, probe *compare.Probe, testimonies []dispatch.Testimony) *hearing {
	h := &hearing{block: block, probe: probe, testimonies: testimonies}
	for i, a := range testimonies {
		for j, b := range testimonies[:i] {
			// Only a first hearing can be unclear, and it blames nobody.
			relation, _ := probe.Compare(a.Body, b.Body)
			conflict := relation == compare.Contradicts || relation == compare.Unclear
			h.conflicts[i][j], h.conflicts[j][i] = conflict, conflict
		}
	}
	return h
}

func (h *hearing) place(id graph.IndexerID) int {
	return slices.IndexFunc(h.testimonies, func(t dispatch.Testimony) bool { return t.Indexer.ID == id })
}

// opponents returns the places of the testimonies that conflict with one.
func (h *hearing) opponents(place int) (places []int) {
	for other := range h.testimonies {
		if h.conflicts[place][other] {
			places = append(places, other)
		}
	}
	return places
}

// parties lists the indexers that conflict with any other.
func (h *hearing) parties() (parties []graph.IndexerID) {
	for place, t := range h.testimonies {
		if len(h.opponents(place)) > 0 {
			parties = append(parties, t.Indexer.ID)
		}
	}
	return parties
}

// ruling is what a hearing shows. The zero value is that all agree.
type ruling struct {
	verdict standing.Agreement
	blamed  []graph.IndexerID
}

func (h *hearing) rule() (r ruling) {
	all := len(h.testimonies)
	if len(h.parties()) == 0 {
		return r
	}
	loners := 0
	for place, t := range h.testimonies {
		against := h.opponents(place)
		if len(against) == all-1 {
			loners++
		}
		// Only those count who are themselves in accord with most.
		against = slices.DeleteFunc(against, func(other int) bool { return 2*len(h.opponents(other)) >= all })
		ownAgainst := slices.ContainsFunc(against, func(other int) bool { return h.testimonies[other].Indexer.Own })
		if 2*len(against) > all && (ownAgainst || !t.Indexer.Own) {
			r.blamed = append(r.blamed, t.Indexer.ID)
		}
	}
	switch {
	case len(r.blamed) > 0:
		r.verdict = standing.Outvoted
	case loners == all && all > 2:
		r.verdict = standing.NotDeterministic
	default:
		r.verdict = standing.Disputed
	}
	return r
}

// sameFork reports whether each that is in conflict has named the same head as one of
// its opponents. Those on different forks differ honestly, until a block is final.
func (h *hearing) sameFork(of []graph.IndexerID) bool {
	return !slices.ContainsFunc(of, func(id graph.IndexerID) bool {
		place := h.place(id)
		return place < 0 || !slices.ContainsFunc(h.opponents(place), func(other int) bool {
			a, b := h.testimonies[place].Indexed, h.testimonies[other].Indexed
			return a != nil && b != nil && a.Hash == b.Hash
		})
	})
}
