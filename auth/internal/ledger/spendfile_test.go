package ledger

import (
	"slices"
	"testing"
)

func FuzzDecodeAccount(f *testing.F) {
	f.Add(encodeAccount(24000, tallies{{1, count{2, 3}}}))
	f.Fuzz(func(t *testing.T, value []byte) {
		m, ts, ok := decodeAccount(value)
		if !ok {
			return
		}
		ts = slices.DeleteFunc(ts, func(t tally) bool { return t.count == count{} })
		if again, tsAgain, ok := decodeAccount(encodeAccount(m, ts)); !ok || again != m || !slices.Equal(ts, tsAgain) {
			t.Errorf("%v %v came back as %v %v", m, ts, again, tsAgain)
		}
	})
}
