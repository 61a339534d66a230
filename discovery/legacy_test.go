package discovery

import (
	"net/http"
	"testing"

	"graphgateway/discovery/internal/network"
)

func TestReceiptsNameAHorizonAllocationIfThereIsOne(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a"), w.options()
		opts.DataDir = t.TempDir()
		w.allocate(x, dep(0), "0")
		horizon := w.allocate(x, dep(0), "1")
		legacy := w.allocateLegacy(x, dep(0), "20000000000000000000")
		w.allocateLegacy(x, dep(1), "1")
		largestLegacy := w.allocateLegacy(x, dep(1), "2")
		check := func(s *Service) {
			t.Helper()
			pair := wantPair(t, s, x.id, dep(0), usable)
			equal(t, "allocation", pair.Allocation, horizon)
			equal(t, "HasAllocation of the legacy one", pair.Indexer.HasAllocation(legacy), true)
			equal(t, "allocation among legacy ones", wantPair(t, s, x.id, dep(1), usable).Allocation, largestLegacy)
		}
		check(start(t, opts))

		w.setHook("trusted-a", hang)
		check(start(t, opts)) // from the saved topology
	})
}

func TestANetworkSubgraphWithoutIsLegacyIsRead(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a"), w.options()
		for range network.PageSize {
			w.allocate(x, dep(0), "1")
		}
		largest := w.allocate(x, dep(0), "2")
		w.setHook("trusted-a", when("isLegacy", always(http.StatusOK, envelope(withoutIsLegacy))))
		equal(t, "allocation", wantPair(t, start(t, opts), x.id, dep(0), usable).Allocation, largest)
		equal(t, "pages that ask for it", len(w.seen("trusted-a", "isLegacy")), 1)
		equal(t, "calls to the second", len(w.seen("trusted-b", "")), 0)

		_, err := CheckTrusted(t.Context(), opts.TrustedClient, opts.TrustedIndexers[0], 0)
		equal(t, "CheckTrusted's error", err, nil)

		// Here the page that is refused is the first, which would have set the block.
		_, err = network.NewReader(opts.sources()[:1], defaultMaxLag, opts.Logger).ReadIndexer(t.Context(), x.id)
		equal(t, "error in reading one indexer", err, nil)
	})
}

const withoutIsLegacy = "{\"errors\":[{\"message\":\"Type `Allocation` has no field `isLegacy`\"}]}"
