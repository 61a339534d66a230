package auth

import (
	"testing"
	"testing/synctest"
)

func TestMonotonicIsTheKeysOrElseTheDefault(t *testing.T) {
	special := numberedKey(1)
	var source issuer
	source.list(listed(keyA, `,"monotonic":true`), listed(keyB, `,"monotonic":null`), listed(keyC, `,"monotonic":false`))
	fixed := Options{Fixed: []Key{{Key: keyA, Monotonic: new(true)}, {Key: keyB}, {Key: keyC, Monotonic: new(false)}}}
	for _, options := range []Options{fixed, source.options()} {
		for _, fallback := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				options.DefaultMonotonic, options.Special = fallback, []string{special}
				s, _ := run(t, options)
				synctest.Wait()
				for key, want := range map[string]bool{keyA: true, keyB: fallback, keyC: false, special: false} {
					if got := grant(t, s, key).Monotonic(); got != want {
						t.Errorf("key %s with a default of %v: got %v", key, fallback, got)
					}
				}
			})
		}
	}
}

func TestAccountOutlivesARotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var source issuer
		source.list(listed(keyA, `,"id":7`), listed(keyB, `,"id":7`), listed(keyC, ""))
		s, _ := run(t, source.options())
		synctest.Wait()
		if old, rotated, other := grant(t, s, keyA).Account(), grant(t, s, keyB).Account(), grant(t, s, keyC).Account(); old != rotated || old == other {
			t.Errorf("the accounts are %x, %x and %x", old, rotated, other)
		}
	})
}
