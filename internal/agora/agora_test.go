package agora

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestMinimumFee(t *testing.T) {
	const maxUint128 = "340282366920938463463374607431768211455"
	for _, c := range []struct{ name, model, query, want string }{
		{"priced", "default => 0.00001;", "{ a b }", "20000000000000"},
		{"free", "default => 0;", "{ a }", "0"},
		{"broken model", "default => 1", "{ a }", "1"},
		{"empty model", "", "{ a }", "1"},
		{"broken query", "default => 1;", "{ a", "1"},
		{"division by zero", "default => 1 / 0;", "{ a }", "1"},
		{"largest price", "default => 340282366920938463463.374607431768211455;", "{ a }", maxUint128},
		{"beyond 128 bits", "default => 340282366920938463463.374607431768211456;", "{ a }", "1"},
		{"model too complex", "default => " + nested("(", "0", ")", 100) + ";", "{ a }", maxUint128},
		{"query too complex", "default => 0;", "{ ...F } fragment F on T { ...F }", maxUint128},
	} {
		m, _ := Compile(c.model, "")
		if got := m.MinimumFee(NewQuery(c.query, nil)).String(); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

func TestCompileErrorNamesPlaceAndCause(t *testing.T) {
	for _, c := range []struct{ model, globals, want string }{
		{"default => 1;\ndefault => 2*3;", "", `line 2, column 13: want ";"`},
		{"default => 1; # flat", "", `line 1, column 21: want "default" or "query"`},
		{"default =>1;", "", `column 11: want a space after "=>"`},
		{"default => x;", "", "column 12: want an amount"},
		{"default when x => 1;", "", "column 14: want a condition"},
		{"query { a b } => 1;", "", "exactly one field"},
		{"query Q { a } => 1;", "", "valid GraphQL"},
		{"query { a(x: $n, y: $n) } => 1;", "", "$n only once"},
		{"default => 1;", "[]", "globals are not a JSON object"},
	} {
		if _, err := Compile(c.model, c.globals); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %q", c.model, err, c.want)
		}
	}
}

func TestModelsSharingAQueryDoNotAffectEachOther(t *testing.T) {
	cache := NewCache(1 << 20)
	q := cache.Query("{ a(x: 2, y: $v) b }", []byte(`{"v":5}`))
	for range 2 {
		for _, c := range []struct{ model, want string }{
			{"query { a(y: $y) } => $y; default => 0;", "5000000000000000000"},
			{"default => $missing;", "1"},
			{"query { a(x: $x, y: $y) } => $x * $y; default => 1;", "11000000000000000000"},
			{"query { a } => 1;", "1"},
		} {
			if got := cache.Model(c.model, "").MinimumFee(q).String(); got != c.want {
				t.Errorf("%q: got %s, want %s", c.model, got, c.want)
			}
		}
	}
}

func TestCacheGivesUncachedFeesUnderConcurrency(t *testing.T) {
	examples := loadExamples(t, "testdata/generated.json")
	for _, size := range []int{0, 64 << 10, 64 << 20} {
		synctest.Test(t, func(t *testing.T) {
			cache := NewCache(size)
			var workers sync.WaitGroup
			for range 4 {
				workers.Go(func() {
					for _, x := range examples {
						m, _ := Compile(x.Model, x.Globals)
						want := m.MinimumFee(NewQuery(x.Query, []byte(x.Variables)))
						got := cache.Model(x.Model, x.Globals).MinimumFee(cache.Query(x.Query, []byte(x.Variables)))
						if got != want {
							t.Errorf("%+v: cached %s, uncached %s", x, got, want)
						}
					}
				})
			}
			workers.Wait()
		})
	}
}

func TestCacheReusesAndStaysBounded(t *testing.T) {
	const maxBytes = 100_000
	cache := NewCache(maxBytes)
	m, doc := cache.Model("default => $G;", `{"G":1}`), cache.document("{ a }")
	if m != cache.Model("default => $G;", `{"G":1}`) || doc != cache.document("{ a }") {
		t.Error("a repeated text was parsed again")
	}
	if m == cache.Model("default => $G;", `{"G":2}`) {
		t.Error("other globals gave the same model")
	}
	padding := strings.Repeat(" ", 1000)
	for i := range 1000 {
		cache.Model(fmt.Sprintf("default => %d;%s", i, padding), "").MinimumFee(cache.Query(fmt.Sprintf("{ a%d }%s", i, padding), nil))
	}
	held := 0
	for text := range cache.documents.Keys() {
		held += len(text)
	}
	for source := range cache.models.Keys() {
		held += len(source.model)
	}
	if held == 0 || held > maxBytes {
		t.Errorf("holds %d bytes of text, want some and at most %d", held, maxBytes)
	}
}

func TestCacheRationsLargeModels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := NewCache(64 << 20)
		cost := func(grt, size int) error {
			_, err := cache.Model(fmt.Sprintf("%-*s", size, fmt.Sprintf("default => %d;", grt)), "").Cost(NewQuery("{ a }", nil))
			return err
		}
		const atOnce = largeBytesAtOnce / maxModelBytes
		for i := range atOnce {
			if err := cost(i, maxModelBytes); err != nil {
				t.Fatalf("large model %d: %v", i, err)
			}
		}
		if err := cost(atOnce, maxModelBytes); !errors.Is(err, ErrTooComplex) {
			t.Errorf("beyond the ration: got %v, want ErrTooComplex", err)
		}
		if err := errors.Join(cost(0, maxModelBytes), cost(0, largeModelBytes)); err != nil {
			t.Errorf("a cached model and a small one: %v", err)
		}
		time.Sleep(time.Second)
		if err := cost(atOnce, maxModelBytes); err != nil {
			t.Errorf("a second later: %v", err)
		}
	})
}
