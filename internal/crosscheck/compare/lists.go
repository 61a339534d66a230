package compare

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"graphgateway/internal/lib/text"
)

// row is an entity in a list.
type row struct {
	json  []byte
	id    string
	twin  int    // its index in the other answer, or -1
	order []byte // the value that it is sorted by; nil if unknown
	loose bool   // the locale may decide whether it passes the filter
}

func (r *row) step() string { return "[id=" + text.Clip(r.id, maxStepBytes) + "]" }

// lists compares two lists of entities. Rows of one id must be equal. Which rows
// there are, and their order, may differ as far as collation explains it.
func (p *Probe) lists(s *shape, listA, listB []byte) (f finding) {
	elementsA, elementsB := elements(listA), elements(listB)
	a, identifiedA := identify(s, elementsA)
	b, identifiedB := identify(s, elementsB)
	if !identifiedA || !identifiedB {
		return p.anonymousLists(s, elementsA, elementsB)
	}
	match(a, b)
	aligned := len(a) == len(b)
	for i := range a {
		x := &a[i]
		aligned = aligned && x.twin == i
		if x.twin < 0 {
			continue
		}
		if below := p.values(s, x.json, b[x.twin].json); below.relation > f.relation {
			if f.add(x.step(), below); f.relation == Contradicts {
				return f
			}
		}
	}
	if !aligned {
		f.add("", p.otherRows(s, a, b))
	}
	return f
}

// anonymousLists compares by position, where a difference may be one of order.
func (p *Probe) anonymousLists(s *shape, a, b [][]byte) (f finding) {
	for i := 0; i < max(len(a), len(b)) && f.relation < Contradicts; i++ {
		if below := p.values(s, at(a, i), at(b, i)); below.relation > f.relation {
			f.add("["+strconv.Itoa(i)+"]", below)
		}
	}
	noEntity := func(element []byte) bool { return element[0] != '{' }
	// A Keyed probe asked for ids, which an honest indexer gives.
	certain := p.prefix != "" || len(a) != len(b) && s.window.countIsFixed() || slices.ContainsFunc(a, noEntity) || slices.ContainsFunc(b, noEntity)
	if !certain {
		f.relation = min(f.relation, Unclear)
	}
	return f
}

func at(list [][]byte, i int) []byte {
	if i < len(list) {
		return list[i]
	}
	return nil
}

// countIsFixed reports whether every locale lists as many rows.
func (w *window) countIsFixed() bool { return len(w.bounds) == 0 && !w.opaque }

// value returns nil if the row lacks the attribute.
func (s *shape) value(row []byte, a attribute) []byte {
	var value []byte
	for _, key := range s.keys[a] {
		if value = member(row, key); string(value) == "null" {
			break
		}
		row = value
	}
	return value
}

// identify fails if an element has no id.
func identify(s *shape, elements [][]byte) (rows []row, ok bool) {
	for _, element := range elements {
		value := s.value(element, idAttribute)
		id, isText := textOf(value)
		if !isText {
			return nil, false
		}
		rows = append(rows, row{json: element, id: id, twin: -1})
	}
	return rows, true
}

// match pairs the rows of one id, in their order if it is repeated.
func match(a, b []row) {
	free := make(map[string][]int, len(b))
	for j := range b {
		free[b[j].id] = append(free[b[j].id], j)
	}
	for i := range a {
		if js := free[a[i].id]; len(js) > 0 {
			a[i].twin, b[js[0]].twin, free[a[i].id] = js[0], i, js[1:]
		}
	}
}

// otherRows judges lists that do not have the same ids in the same order.
func (p *Probe) otherRows(s *shape, a, b []row) finding {
	completeA, completeB := readKeys(s, a), readKeys(s, b)
	onlyA := func(r Relation, x *row) finding { return finding{r, x.step(), x.json, nil} }
	onlyB := func(r Relation, y *row) finding { return finding{r, y.step(), nil, y.json} }
	x, y := s.window.missed(a, b), s.window.missed(b, a)
	switch {
	case x >= 0 && (y < 0 || x <= y):
		return onlyA(Contradicts, &a[x])
	case y >= 0:
		return onlyB(Contradicts, &b[y])
	}
	relation := Excused
	switch {
	case len(a) != len(b) && s.window.countIsFixed(), swapped(a), swapped(b):
		relation = Contradicts
	case p.prefix == "" && (!completeA || !completeB):
		relation = Unclear
	}
	lone := func(r row) bool { return r.twin < 0 }
	switch x, y := slices.IndexFunc(a, lone), slices.IndexFunc(b, lone); {
	case x >= 0 && (len(a) > len(b) || len(a) == len(b) && x <= y):
		return onlyA(relation, &a[x])
	case y >= 0:
		return onlyB(relation, &b[y])
	}
	i := 0
	for a[i].twin == i {
		i++
	}
	return finding{relation, "[" + strconv.Itoa(i) + "]", a[i].json, b[i].json}
}

// readKeys reports whether the rows show all that sorts and filters them.
func readKeys(s *shape, rows []row) (complete bool) {
	complete = true
	for i := range rows {
		r := &rows[i]
		r.order, r.loose = s.value(r.json, s.window.order), s.window.opaque
		complete = complete && r.order != nil
		if strings.HasSuffix(string(s.window.order), "__id") {
			r.order = nil // graph-node breaks no ties there, so the query plan does
		}
		for _, b := range s.window.bounds {
			value := s.value(r.json, b.attribute)
			complete = complete && value != nil
			content, isText := textOf(value)
			r.loose = r.loose || !scalar(value) || isText && !sortAlike(content, b.operand)
		}
	}
	return complete
}

func scalar(value []byte) bool { return value != nil && value[0] != '[' && value[0] != '{' }

// ordered reports whether all honest indexers put two rows in the same order.
func ordered(x, y *row) bool {
	if !scalar(x.order) || !scalar(y.order) {
		return false
	}
	if equalScalars(x.order, y.order) {
		return sortAlike(x.id, y.id)
	}
	textX, isTextX := textOf(x.order)
	textY, isTextY := textOf(y.order)
	return !isTextX || !isTextY || sortAlike(textX, textY)
}

// swapped reports whether the other answer turns round two neighbours among the
// shared rows, though their order is certain.
func swapped(rows []row) bool {
	var previous *row
	for i := range rows {
		if r := &rows[i]; r.twin >= 0 {
			if previous != nil && previous.twin > r.twin && ordered(previous, r) {
				return true
			}
			previous = r
		}
	}
	return false
}

// missed returns the index of the first row that others should have too, or -1.
// An honest indexer lacks a row only if it filters it out, or sorts it before all
// its rows and skips it, or sorts it after them all and has no room.
func (w *window) missed(rows, others []row) int {
	// Rows of both answers on either side of the one at hand, or that would be
	// if this answer went on. A few are enough, and keep the work linear.
	var first, previous, last, beyond *row
	for i := range rows {
		if rows[i].twin >= 0 {
			last = &rows[i]
		}
	}
	if n := len(others); n > 0 && !w.skips && others[n-1].twin < 0 && !others[n-1].loose {
		beyond = &others[n-1]
	}
	next := 0
	for i := range rows {
		r := &rows[i]
		if r.twin >= 0 {
			first, previous = cmp.Or(first, r), r
			continue
		}
		for next < len(rows) && (next < i || rows[next].twin < 0) {
			next++
		}
		later := []*row{beyond}
		if next < len(rows) {
			later = []*row{beyond, &rows[next], last}
		}
		fixed := func(other *row) bool { return other != nil && ordered(r, other) }
		mayPrecede := w.skips && !fixed(first) && !fixed(previous)
		mayFollow := len(others) >= w.first && !slices.ContainsFunc(later, fixed)
		if !r.loose && !mayPrecede && !mayFollow {
			return i
		}
	}
	return -1
}
