package compare

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/text/collate"
	"golang.org/x/text/language"
)

// locale is how a database treats text.
type locale struct {
	compare func(a, b string) int
	lower   func(string) string
}

func locales() []locale {
	linguistic := func(tag string) locale {
		c := collate.New(language.MustParse(tag))
		// PostgreSQL breaks a collation's ties by bytes.
		return locale{func(a, b string) int { return cmp.Or(c.CompareString(a, b), strings.Compare(a, b)) }, strings.ToLower}
	}
	lowerASCII := func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}
	return []locale{
		{strings.Compare, func(s string) string { return strings.Map(lowerASCII, s) }},
		linguistic("en"),
		linguistic("en-u-ka-shifted"), // ignores punctuation, as older glibc does
	}
}

type entity struct {
	id, name string
	count    int
}

func (e entity) get(field string) string {
	return map[string]string{"id": e.id, "name": e.name, "count": strconv.Itoa(e.count)}[field]
}

// listing is a query for a table's rows.
type listing struct {
	first, skip          int
	order                string
	descending           bool
	field, test, operand string // the filter, if test is set
	selected             []string
}

func (q listing) String() string {
	where := ""
	if q.test != "" {
		operand, _ := json.Marshal(q.operand)
		where = fmt.Sprintf(", where: {%s_%s: %s}", q.field, q.test, operand)
	}
	return fmt.Sprintf("{a(first: %d, skip: %d, orderBy: %s, orderDirection: %s%s) {%s}}",
		q.first, q.skip, q.order, map[bool]string{false: "asc", true: "desc"}[q.descending], where, strings.Join(q.selected, " "))
}

func (q listing) run(table []entity, l locale) []entity {
	compare := func(field, a, b string) int {
		if field == "count" {
			return cmp.Or(cmp.Compare(len(a), len(b)), strings.Compare(a, b))
		}
		return l.compare(a, b)
	}
	rows := slices.DeleteFunc(slices.Clone(table), func(e entity) bool {
		switch value := e.get(q.field); q.test {
		case "gt":
			return compare(q.field, value, q.operand) <= 0
		case "lte":
			return compare(q.field, value, q.operand) > 0
		case "contains_nocase":
			return !strings.Contains(l.lower(value), l.lower(q.operand))
		}
		return false
	})
	slices.SortFunc(rows, func(a, b entity) int {
		return cmp.Or(compare(q.order, a.get(q.order), b.get(q.order)), l.compare(a.id, b.id))
	})
	if q.descending {
		slices.Reverse(rows)
	}
	return rows[min(q.skip, len(rows)):min(q.skip+q.first, len(rows))]
}

// answer has the keys that the probe's text asks for.
func (q listing) answer(p *Probe, rows []entity) []byte {
	objects := []map[string]string{}
	for _, e := range rows {
		object := map[string]string{}
		for _, field := range []string{"id", "name", "count"} {
			if slices.Contains(q.selected, field) {
				object[field] = e.get(field)
			}
			if strings.Contains(p.Request.Query, k+field+": "+field) {
				object[k+field] = e.get(field)
			}
		}
		objects = append(objects, object)
	}
	text, _ := json.Marshal(objects)
	return []byte(data(`{"a":` + string(text) + `}`))
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func word(r *rand.Rand) (w string) {
	for range 1 + r.IntN(3) {
		w += pick(r, "a", "A", "b", "B", "k", "z", "Z", "0", "1", "9", "-", ".", "_", " ", "~", "é", "É", "e\u0301", "ß", "\u212a", "я", "中", "😀")
	}
	return w
}

func hexWord(r *rand.Rand) string { return fmt.Sprintf("0x%03x", r.IntN(1<<12)) }

func draw(r *rand.Rand, word func(*rand.Rand) string) (table []entity, q listing) {
	for range r.IntN(20) {
		e := entity{word(r), word(r), r.IntN(pick(r, 3, 200))}
		if !slices.ContainsFunc(table, func(other entity) bool { return other.id == e.id }) {
			table = append(table, e)
		}
	}
	q = listing{
		first: 1 + r.IntN(12), skip: pick(r, 0, 0, 1, 4), order: pick(r, "id", "name", "count"), descending: pick(r, false, true),
		field: pick(r, "id", "name", "count"), test: pick(r, "", "", "gt", "lte"), operand: word(r),
		selected: pick(r, []string{"id", "name", "count"}, []string{"id", "count"}, []string{"name", "count"}),
	}
	if q.field == "count" {
		q.operand = strconv.Itoa(r.IntN(100))
	}
	return table, q
}

func TestCollationNeverContradicts(t *testing.T) {
	r, all := rand.New(rand.NewPCG(1, 16)), locales()
	seen := map[Relation]int{}
	for range 3000 {
		table, q := draw(r, word)
		if r.IntN(8) == 0 {
			q.field, q.test, q.operand = "name", "contains_nocase", pick(r, "a", "K", "é", "Я")
		}
		for _, keyed := range []bool{false, true} {
			p := probe(t, q.String(), keyed)
			var answers [][]byte
			for _, l := range all {
				answers = append(answers, q.answer(p, q.run(table, l)))
			}
			for i, a := range answers {
				b := answers[(i+1)%len(answers)]
				got, d := p.Compare(a, b)
				if seen[got]++; got == Contradicts || keyed && got == Unclear {
					t.Fatalf("%s\n%s\n%s\ngot %v at %+v", p.Request.Query, a, b, got, d)
				}
			}
		}
	}
	if seen[Same] < 1000 || seen[Excused] < 1000 || seen[Unclear] < 1000 {
		t.Errorf("the cases are lopsided: %v", seen)
	}
}

func TestWrongRowsAreFound(t *testing.T) {
	r, all := rand.New(rand.NewPCG(2, 16)), locales()
	for found := 0; found < 1500; {
		table, q := draw(r, hexWord)
		rows := q.run(table, all[0])
		if len(rows) < 2 {
			continue
		}
		found++
		p := probe(t, q.String(), true)
		// A row at the start of a later page may have been skipped.
		i := min(q.skip, 1) + r.IntN(len(rows)-min(q.skip, 1))
		dropped := q.run(slices.DeleteFunc(slices.Clone(table), func(e entity) bool { return e == rows[i] }), pick(r, all...))
		changed := slices.Clone(rows)
		changed[i].count++
		row := "a[id=" + rows[i].id + "]"
		for path, wrong := range map[string][]entity{row: dropped, row + ".count": changed} {
			a, b := q.answer(p, rows), q.answer(p, wrong)
			got, d := p.Compare(a, b)
			if got != Contradicts && (q.skip == 0 || i < len(rows)-1 || path != row) || got == Contradicts && d.Path != path {
				t.Fatalf("%s\n%s\n%s\ngot %v at %+v, want %s", p.Request.Query, a, b, got, d, path)
			}
		}
	}
}

func FuzzCompare(f *testing.F) {
	f.Add([]byte(data(list(`a/1 B/2 c/3`))), []byte(data(list(`B/2 a/1`))))
	f.Add([]byte(`{"data":{"a":[{"id":"a","c":[{"id":"b"},null]}]},"errors":[ ]}`), []byte(`{"data":{"a":[{"id":"a","c":[]}]}}`))
	const query = `{a(first: 2, skip: 1, orderBy: n, where: {n_gt: "1"}) {id n c(orderBy: t__s) {id}}}`
	probes := []*Probe{probe(f, query, false), probe(f, query, true)}
	f.Fuzz(func(t *testing.T, a, b []byte) {
		for _, p := range probes {
			forth, _ := p.Compare(a, b)
			if back, _ := p.Compare(b, a); back != forth {
				t.Errorf("%v, but %v in reverse", forth, back)
			}
		}
	})
}

func BenchmarkCompare(b *testing.B) {
	for _, size := range []int{100, 1000, 10_000} {
		var ids []string
		for i := range size + 1 {
			ids = append(ids, fmt.Sprintf("0x%040x/%[1]d", i))
		}
		p := probe(b, fmt.Sprintf(`{a(first: %d, orderBy: n) {id n}}`, size), true)
		honest := []byte(data(list(strings.Join(ids[:size], " "))))
		wrong := []byte(data(list(strings.Join(slices.Delete(ids, size/2, size/2+1), " "))))
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			b.SetBytes(int64(len(honest)))
			for b.Loop() {
				p.Compare(honest, wrong)
			}
		})
	}
}
