package console

import (
	"iter"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"graphgateway/internal/lib/text"
	"graphgateway/internal/standing"
)

const (
	maxLimit  = 100
	maxSearch = 100
	// maxEcho bounds a caller's text that is quoted back.
	maxEcho = 64
)

// selector is what a request's parameters select from a list.
type selector struct {
	statuses    []standing.Status // empty: all
	search      string
	skip, limit int
}

func readSelector(rawQuery string) (selector, *problem) {
	s := selector{limit: maxLimit}
	params, err := url.ParseQuery(rawQuery)
	if err != nil {
		return s, badRequest("the query string is malformed: " + text.Clip(err.Error(), 2*maxEcho))
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if len(params[name]) > 1 && name != "status" {
			return s, badRequest(quote(name) + " is given more than once")
		}
		if failure := s.set(name, strings.TrimSpace(strings.Join(params[name], ","))); failure != nil {
			return s, failure
		}
	}
	return s, nil
}

func (s *selector) set(name, value string) *problem {
	var err error
	switch name {
	case "status":
		return s.setStatuses(value)
	case "limit":
		if s.limit, err = strconv.Atoi(value); err != nil || s.limit < 1 || s.limit > maxLimit {
			return badRequest("limit must be a whole number from 1 to " + strconv.Itoa(maxLimit) + ", not " + quote(value))
		}
	case "skip":
		if s.skip, err = strconv.Atoi(value); err != nil || s.skip < 0 {
			return badRequest("skip must be a whole number, 0 or more, not " + quote(value))
		}
	case "search":
		if s.search = value; len(value) > maxSearch {
			return badRequest("search may be at most " + strconv.Itoa(maxSearch) + " bytes long")
		}
	default:
		return badRequest("unknown parameter " + quote(name) + ": there are status, search, limit and skip")
	}
	return nil
}

func (s *selector) setStatuses(list string) *problem {
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		status := standing.Status(strings.ToLower(name))
		if status.Rank() < 0 {
			var known []string
			for _, status := range standing.Statuses() {
				known = append(known, string(status))
			}
			return badRequest("unknown status " + quote(name) + ": there are " + strings.Join(known, ", "))
		}
		if !slices.Contains(s.statuses, status) {
			s.statuses = append(s.statuses, status)
		}
	}
	return nil
}

func quote(value string) string { return strconv.Quote(text.Clip(value, maxEcho)) }

// page is a part of a list. Total counts all that match.
type page[V any] struct {
	Total int `json:"total"`
	Skip  int `json:"skip"`
	Limit int `json:"limit"`
	Items []V `json:"items"`
}

// listing says how to page through things of type T, shown as V.
type listing[T, V any] struct {
	matches func(T) bool // the search
	status  func(T) standing.Status
	view    func(T) V
}

// page works out a status only to filter by it, and a view only to show it.
func (l listing[T, V]) page(all iter.Seq[T], s selector) page[V] {
	p := page[V]{Skip: s.skip, Limit: s.limit, Items: []V{}}
	for item := range all {
		if s.search != "" && !l.matches(item) || len(s.statuses) > 0 && !slices.Contains(s.statuses, l.status(item)) {
			continue
		}
		if p.Total++; p.Total > s.skip && len(p.Items) < s.limit {
			p.Items = append(p.Items, l.view(item))
		}
	}
	return p
}
