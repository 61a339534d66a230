package discovery

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

// picture spells all that the network subgraph gives a snapshot.
func picture(s *Snapshot) string {
	var out strings.Builder
	for subgraph := range s.Subgraphs() {
		fmt.Fprintln(&out, subgraph.ID, subgraph.Versions)
	}
	for d := range s.AllOffered() {
		for _, x := range d.Indexings {
			fmt.Fprintln(&out, d.ID, d.Chain, d.Subgraphs, x.Indexer.ID, x.Indexer.URL, x.Allocation)
		}
	}
	return fmt.Sprint(out.String(), len(s.indexers), " indexers at ", s.NetworkBlock().Number)
}

func wholeReads(w *world) int {
	return len(slices.DeleteFunc(w.seen("trusted-a", "first: 500"), func(c call) bool { return !strings.Contains(c.query, "active: true") }))
}

func TestChangesAddUpToAWholeRead(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		random := rand.New(rand.NewPCG(1, 2))
		indexers := []*fakeIndexer{w.addIndexer("a", dep(0)), w.addIndexer("b"), w.addIndexer("c")}
		s := start(t, w.options())
		for round := 1; round < wholeEvery; round++ {
			w.edit(func() {
				w.block++
				for range random.IntN(4) {
					x, d := indexers[random.IntN(3)], dep(random.IntN(6))
					switch last := len(w.subgraphs) - 1; random.IntN(8) {
					case 0:
						w.closeAllocations(x)
					case 1:
						x.url = fmt.Sprintf("http://%s/?%d", x.host, round)
					case 2:
						w.publish(int(w.block)*10+len(w.subgraphs), d)
					case 3:
						w.subgraphs[last].versions = append(w.subgraphs[last].versions, d)
					case 4:
						w.subgraphs = w.subgraphs[:max(last, 1)]
					case 5:
						w.allocateLegacy(x, d, "900")
					default:
						w.allocate(x, d, fmt.Sprint(random.IntN(2)))
					}
				}
			})
			pass(defaultInterval)
			opts := w.options()
			opts.TrustedIndexers = opts.TrustedIndexers[1:]
			fresh := mustNew(t, opts)
			stop := run(t, fresh.Run)
			equal(t, fmt.Sprint("round ", round), picture(s.Snapshot()), picture(fresh.Snapshot()))
			stop()
		}
		equal(t, "whole reads", wholeReads(w), 1)
		pass(defaultInterval)
		equal(t, "whole reads after an hour", wholeReads(w), 2)
	})
}

func TestASourceThatCannotTellChangesIsReadWhole(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x := w.addIndexer("a", dep(0))
		w.setHook("trusted-a", when("_change_block", always(http.StatusOK, `{"errors":[{"message":"Invalid value provided for argument where"}]}`)))
		s := start(t, w.options())
		w.edit(func() { w.allocate(x, dep(1), "1") })
		pass(defaultInterval + time.Second)
		wantPair(t, s, x.id, dep(1), usable)
		equal(t, "whole reads", wholeReads(w), 2)
	})
}
