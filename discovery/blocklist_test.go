package discovery

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"graphgateway/graph"
)

const (
	blockedByAddress = "Unavailable(blocked (missing data))"
	badPOI           = "Unavailable(blocked (bad PoI))"
	noPOI            = "Unavailable(blocked (PoI not answered))"
)

func TestIndexerRulesApplyAtOnce(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b, opts := w.addIndexer("a", deps(3)...), w.addIndexer("b", dep(0)), w.options()
		rule := func(n int) *graph.BlockRule { return &graph.BlockRule{Deployment: dep(n), Indexer: &a.id} }
		opts.Blocklist = []graph.BlockRule{*rule(2)}
		s := mustNew(t, opts)
		s.SetBlockRule("k", rule(0))
		run(t, s.Run)
		wantPair(t, s, a.id, dep(0), blockedByAddress)
		wantPair(t, s, b.id, dep(0), usable)
		sameList(t, "rules", s.Blocklist(), *rule(2), *rule(0))

		before := s.Snapshot()
		s.SetBlockRule("k", rule(1))
		wantPair(t, s, a.id, dep(0), usable)
		wantPair(t, s, a.id, dep(1), blockedByAddress)
		equal(t, "an old snapshot", before.indexing(dep(1), a.id).Excluded, nil)

		s.SetBlockRule("k", rule(2))
		s.SetBlockRule("k", nil)
		s.SetBlockRule("never set", nil)
		wantPair(t, s, a.id, dep(1), usable)
		wantPair(t, s, a.id, dep(2), blockedByAddress)
		sameList(t, "rules", s.Blocklist(), *rule(2))
	})
}

func TestANewPOIRuleBlocksUntilAnswered(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		good, bad, mute := w.addIndexer("good", dep(0)), w.addIndexer("bad", dep(0)), w.addIndexer("mute", dep(0))
		key, wrong := poiKey{dep(0), 50}, graph.Hash{0xbd}
		good.pois[key], bad.pois[key] = graph.Hash{1}, wrong
		w.setHook("good", when("publicProofs", slow(time.Millisecond)))
		s := start(t, w.options())
		s.SetBlockRule("k", &graph.BlockRule{Deployment: dep(0), PublicPOI: &wrong, Block: 50})
		wantPair(t, s, good.id, dep(0), noPOI)
		pass(time.Millisecond)
		wantPair(t, s, good.id, dep(0), usable)
		wantPair(t, s, bad.id, dep(0), badPOI)
		wantPair(t, s, mute.id, dep(0), noPOI)

		w.edit(func() { mute.pois[key], bad.pois[key] = graph.Hash{1}, graph.Hash{1} })
		w.setHook("good", when("publicProofs", always(http.StatusBadGateway, "")))
		pass(poiLifetime - time.Second)
		wantPair(t, s, mute.id, dep(0), usable)
		wantPair(t, s, bad.id, dep(0), badPOI)
		pass(2 * defaultInterval)
		wantPair(t, s, bad.id, dep(0), usable)
		wantPair(t, s, good.id, dep(0), usable)
	})
}

func TestAMissingProofCostsOnlyItsPair(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		x, opts := w.addIndexer("a", deps(25)...), w.options()
		for i, id := range deps(25) {
			opts.Blocklist = append(opts.Blocklist, graph.BlockRule{Deployment: id, PublicPOI: &graph.Hash{0xbd}, Block: 50})
			if i%4 != 0 {
				x.pois[poiKey{id, 50}] = graph.Hash{1}
			}
		}
		s := start(t, opts)
		for i, id := range deps(25) {
			wantPair(t, s, x.id, id, map[int]string{0: noPOI}[i%4])
		}
	})
}

type resolverFunc func(host string) []string

func (f resolverFunc) LookupNetIP(_ context.Context, _, host string) (addresses []netip.Addr, _ error) {
	for _, text := range f(host) {
		addresses = append(addresses, netip.MustParseAddr(text))
	}
	if addresses == nil {
		return nil, errors.New("no such host")
	}
	return addresses, nil
}

func TestHostBlocklist(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		names := map[string][]string{"clean": {"127.0.0.1"}, "mixed": {"127.0.0.1", "::ffff:127.9.0.1"}}
		clean, mixed := w.addIndexer("clean", dep(0)), w.addIndexer("mixed", dep(0))
		literal, unknown, opts := w.addIndexer("127.9.1.1", dep(0)), w.addIndexer("unknown", dep(0)), w.options()
		opts.BlockedNetworks = []netip.Prefix{netip.MustParsePrefix("127.9.0.0/16")}
		opts.Resolver = resolverFunc(func(host string) (addresses []string) {
			w.edit(func() { addresses = names[host] })
			return addresses
		})
		s := start(t, opts)
		const badHost = "Unavailable(blocked (bad host))"
		wantPair(t, s, clean.id, dep(0), usable)
		wantPair(t, s, literal.id, dep(0), badHost)
		wantPair(t, s, unknown.id, dep(0), offline)

		w.edit(func() { names["clean"], names["mixed"] = []string{"127.9.0.2"}, nil })
		pass(defaultInterval)
		wantPair(t, s, clean.id, dep(0), badHost)
		wantPair(t, s, mixed.id, dep(0), badHost)
		equal(t, "calls to blocked hosts", len(w.seen("mixed", ""))+len(w.seen("127.9.1.1", ""))+len(w.seen("unknown", "")), 0)
	})
}
