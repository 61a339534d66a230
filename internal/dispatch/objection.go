package dispatch

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/selection"
)

// objections count the replies which say that nobody will answer the query. Any
// one of them may be a lie, so a search ends only on several, and on more the more
// often a sound query gets them.
type objections struct {
	total    int
	mistakes int            // the client's, such as too large a `first`
	foreseen int            // as the status said, or an unknown hash
	alike    map[string]int // others that a query can provoke, by their words
}

const (
	enoughMistakes = 2
	enoughForeseen = selection.MaxPicks
	enoughAlike    = 2 * selection.MaxPicks
)

// refuse notes a candidate's reply, and ends the search if enough agree.
func (s *search) refuse(c *candidate, f *indexer.Failure) {
	c.excluded, c.says, c.lasting, c.refused = &f.Exclusion, f.Message, f.Lasting, true
	lacksBlock := f.Reason == graph.ReasonMissingBlock
	c.mistake = f.Blame == indexer.BlameQuery || lacksBlock && (f.Lasting || s.needed > s.chainOf(c).Head().Number)
	o := &s.objections
	switch {
	case c.waiting || !c.retryAt.IsZero():
		return
	case f.Blame == indexer.BlameQuery:
		if o.mistakes++; c.own() {
			s.dismiss(everyone)
		} else if o.mistakes >= enoughMistakes {
			s.dismiss(strangers)
		}
	case lacksBlock && s.request.Blocks.ByHash && f.Lasting:
		if o.foreseen++; o.foreseen >= enoughForeseen {
			s.dismiss(strangers)
		}
	case c.guess != nil && (c.guess.Reason == f.Reason || c.guess.Reason == graph.ReasonFailed && f.Lasting):
		// While nobody has told of a recent block, any indexer may be the first to have one.
		if head := s.chainOf(c).Head(); !f.Lasting && head.Silent(time.Now()) {
			return
		}
		if o.foreseen++; o.foreseen >= enoughForeseen {
			s.dismiss(func(other *candidate) bool {
				return !other.own() && other.guess != nil && (f.Lasting || !other.Unheard)
			})
		}
	case f.Blame == indexer.BlameUnclear && f.Spoken() && (!lacksBlock || f.Lasting):
		if o.alike == nil {
			o.alike = map[string]int{}
		}
		// What follows a colon tends to name the indexer's own tables and figures.
		words, _, _ := strings.Cut(cmp.Or(f.Message, f.Detail), ": ")
		if o.alike[words]++; o.alike[words] >= enoughAlike {
			s.dismiss(strangers)
		}
	default:
		return
	}
	o.total++
}

// recall takes a reply that a candidate has just given other queries as its reply to this one.
func (s *search) recall(c *candidate, f *indexer.Failure) {
	c.waiting = false
	switch {
	case f.Reason == c.stretch.Kind.Reason() && c.stretch.Kind != 0:
		restated := *f
		restated.Exclusion, restated.Message = *c.guess, "" // with this query's figures
		s.refuse(c, &restated)
	case f.Lasting:
		s.refuse(c, f)
	default:
		c.excluded, c.says = &f.Exclusion, f.Message
	}
}

// timedOut ends the search at a query that is slow everywhere: by now others have
// had it for nearly as long, and this indexer is answering other queries.
func (s *search) timedOut(a *attempt) {
	if c := a.candidate; s.searching() && c.version.page.AnsweredSince(c.id(), a.startedAt.Add(time.Second)) {
		s.dismiss(strangers)
	}
}

// worthAsking bounds the attempts to start now. Once the query is in doubt, each
// round runs to its end, and is no larger than it takes to settle the doubt.
func (s *search) worthAsking(now time.Time) int {
	onTime := func(a *attempt) bool { return a.live() && now.Before(a.lateAt) } // a probe too
	switch {
	case (s.objections.total > 0 || s.pause > 0) && slices.ContainsFunc(s.attempts, onTime):
		return 0
	case s.pause > 0:
		return 1
	default:
		return selection.MaxPicks - s.objections.total%selection.MaxPicks
	}
}

func everyone(*candidate) bool { return true }

// strangers cost money, and own indexers do not.
func strangers(c *candidate) bool { return !c.own() }

// dismiss asks no more of some candidates.
func (s *search) dismiss(which func(*candidate) bool) {
	for i := range s.candidates {
		if c := &s.candidates[i]; which(c) {
			c.waiting, c.retryAt, c.dismissed = false, time.Time{}, true
		}
	}
}
