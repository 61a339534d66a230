package discovery

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"net/http"
	"testing"
	"time"

	"graphgateway/discovery/internal/network"
	"graphgateway/discovery/internal/topology"
	"graphgateway/internal/lib/peer"
)

// FuzzProbe gives one reply to every question after /version.
func FuzzProbe(f *testing.F) {
	f.Add(encode(object{"data": object{"indexingStatuses": []any{statusOf(dep(0), "9", nil), nil}}}))
	f.Add(encode(object{"data": object{"costModels": []object{{"deployment": dep(0), "model": "m", "variables": 1}}}}))
	f.Add(encode(object{"data": object{"publicProofsOfIndexing": []object{{"deployment": dep(0), "block": object{"number": "5"}}}}}))
	f.Add(`{"errors":[{"message":"no"}],"data":null}`)
	f.Add(envelope(metaAnswer))
	f.Add(`{"graphQLResponse":null,"graphQLResponse":"{}"}`)
	f.Fuzz(func(t *testing.T, body string) {
		w := newWorld()
		w.addIndexer("a")
		w.setHook("a", when("{", always(http.StatusOK, body)))
		opts := w.options().withDefaults()
		if _, err := (OwnIndexer{StatusURL: mustURL("http://a/")}).Holdings(t.Context(), opts.TrustedClient); err == nil && !json.Valid([]byte(body)) {
			t.Error("a list of holdings that is not JSON passed")
		}
		for _, own := range []bool{false, true} {
			o := (&offer{url: mustURL("http://a/"), own: own}).holding([]Holding{{ID: dep(0)}, {ID: dep(1)}})
			p := &probe{
				opts: &opts, snapshot: emptySnapshot(&catalog{}), models: newModelTable(), peer: peer.Peer{Client: opts.IndexerClient, URL: o.url},
				poiKeys: []poiKey{{dep(0), 5}}, answered: func() {}, report: report{offer: o},
			}
			err := p.run(t.Context())
			if own && err == nil && !json.Valid([]byte(body)) {
				t.Error("a reply that is not JSON passed")
			}
			for _, found := range p.progress {
				if found.head < found.latest || (found.status == reported) == found.at.IsZero() {
					t.Errorf("progress %+v", found)
				}
			}
			if len(p.pois) > 1 {
				t.Errorf("proofs that were not asked for: %v", p.pois)
			}
		}
	})
}

// checkBuilds fails unless a topology makes a catalog that holds all it names.
func checkBuilds(t *testing.T, read *topology.Topology) {
	t.Helper()
	snapshot := emptySnapshot(catalogOf(read))
	offers := offersAfter(snapshot, &topology.Update{Topology: *read, Whole: true})
	for subgraph := range snapshot.Subgraphs() {
		for _, id := range subgraph.Versions {
			equal(t, "a version is known", snapshot.Deployment(id) != nil, true)
		}
	}
	for _, o := range offers {
		for _, p := range o.pairs {
			equal(t, "a pair's deployment is known", snapshot.Deployment(p.deployment) != nil, true)
		}
	}
}

func FuzzNetworkPages(f *testing.F) {
	seed := newWorld()
	seed.addIndexer("a", dep(0), dep(1))
	f.Add(seed.answer("subgraphs(first: 5) { versions(first: 100) }"), seed.answer("allocations(first: 5)"))
	f.Fuzz(func(t *testing.T, subgraphs, allocations string) {
		w := newWorld()
		w.setHook("a", func(c call) (*http.Response, error) {
			if len(w.seen("a", "")) > 5 {
				return refuse(c)
			}
			return reply(http.StatusOK, map[string]string{"subgraphs": subgraphs, "allocations": allocations}[argument(c.query, `\} (\w+)\(block`)]), nil
		})
		source := peer.Peer{Client: &http.Client{Transport: w}, URL: mustURL("http://a/")}
		if read, err := network.NewReader([]peer.Peer{source}, 200*365*24*time.Hour, orDiscard(nil)).Read(t.Context(), true); err == nil {
			equal(t, "consistent", read.Consistent(), true)
			checkBuilds(t, &read.Topology)
		}
	})
}

func FuzzSavedTopology(f *testing.F) {
	sample := sampleTopology()
	f.Add(sample[:len(sample)-crc32.Size])
	f.Fuzz(func(t *testing.T, data []byte) {
		if saved, _, err := topology.Decode(binary.BigEndian.AppendUint32(bytes.Clone(data), crc32.ChecksumIEEE(data))); err == nil {
			checkBuilds(t, saved)
		}
	})
}
