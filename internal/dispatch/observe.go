package dispatch

import (
	"bytes"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/graphql"
)

// Match is how the answers to one query compare.
type Match uint8

// The kinds of Match, from the least suspicious.
const (
	Unanswered Match = iota
	Alike
	Alone  // there was one answer
	Apart  // they differ, and may be of different blocks
	AtOdds // they differ, and seem to be of one block
)

// Round is a query whose attempts have all ended. Only answers with data and no
// errors count in it.
type Round struct {
	Grant      *auth.Grant
	Deployment graph.DeploymentID
	Request    *graphql.Request // the client's
	Spent      auth.USD
	Asked      int
	Match      Match
	Largest    int // answer, in bytes

	answers [mostVoters]graph.IndexerID
	count   int
}

// Answered lists the indexers that answered. If they differ, the first two do.
func (r *Round) Answered() []graph.IndexerID { return r.answers[:r.count] }

// round compares the answers to the wording that won, or else to the last.
func (s *search) round(spent auth.USD) Round {
	r := Round{Grant: s.query.Grant, Request: s.request, Spent: spent, Asked: len(s.attempts)}
	version, wording := s.likely, s.wording
	if s.winner != nil {
		version, wording = s.winner.candidate.version, s.winner.wording
	}
	r.Deployment = version.ID
	answers := make([]*attempt, 0, mostVoters)
	for _, a := range s.attempts {
		if a.ended && a.failure == nil && a.answer != nil && a.answer.HasData && len(a.answer.Errors) == 0 &&
			a.wording == wording && a.candidate.version == version && len(answers) < mostVoters {
			answers, r.Largest = append(answers, a), max(r.Largest, len(a.answer.Body))
		}
	}
	if r.count = len(answers); r.count > 0 {
		r.Match = Alone
	}
	if r.count > 1 {
		r.Match = Alike
	}
	var first, second int
	for i, a := range answers {
		for j, b := range answers[:i] {
			if match := s.match(a, b); match > r.Match {
				r.Match, first, second = match, j, i
			}
		}
	}
	if r.Match >= Apart {
		answers[0], answers[first] = answers[first], answers[0]
		answers[1], answers[second] = answers[second], answers[1]
	}
	for i, a := range answers {
		r.answers[i] = a.candidate.id()
	}
	return r
}

func (s *search) match(a, b *attempt) Match {
	x, y := a.answer, b.answer
	switch {
	case bytes.Equal(x.Body, y.Body):
		return Alike
	case !s.request.Blocks.Latest, a.wording.basis != nil, x.Indexed != nil && y.Indexed != nil && x.Indexed.Hash == y.Indexed.Hash:
		return AtOdds
	default:
		return Apart
	}
}
