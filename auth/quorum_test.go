package auth

import (
	"testing"
	"testing/synctest"
)

func TestQuorumIsTheKeysOrElseTheDefault(t *testing.T) {
	special := numberedKey(1)
	var source issuer
	source.list(listed(keyA, `,"quorum":2`), listed(keyB, ""), listed(keyC, `,"monthly_cap_usd":1`))
	fixed := Options{Fixed: []Key{{Key: keyA, Quorum: 2}, {Key: keyB}, {Key: keyC, Limits: Limits{MonthlyCap: 1}}}}
	for _, options := range []Options{fixed, source.options()} {
		for _, fallback := range []int{0, 3} {
			synctest.Test(t, func(t *testing.T) {
				options.DefaultQuorum, options.Special = fallback, []string{special}
				s, _ := run(t, options)
				synctest.Wait()
				for key, want := range map[string]int{keyA: 2, keyB: fallback, keyC: fallback, special: 0} {
					if got := grant(t, s, key).Quorum(); got != want {
						t.Errorf("key %s with a default of %d has a quorum of %d, want %d", key, fallback, got, want)
					}
				}
			})
		}
	}
}

func TestImpossibleQuorumIsRefused(t *testing.T) {
	wantAuth(t, newService(t, Options{Fixed: []Key{{Key: keyA, Quorum: 4}}}), keyA, "this API key has a restriction that cannot be read")
	if _, err := New(Options{DefaultQuorum: 1}); err == nil {
		t.Error("a default quorum of 1 was accepted")
	}
}
