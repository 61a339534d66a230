package discovery

import (
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
)

const metaAnswer = `{"data":{"_meta":{"block":{"number":77},"hasIndexingErrors":false}}}`

func TestOwnIndexersAlone(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		node := OwnIndexer{Name: "node", URL: mustURL("http://127.0.0.1:8000"), Deployments: deps(4)}
		service := OwnIndexer{Name: "service", URL: mustURL("http://service/"), Token: "free", Deployments: deps(1)}
		w.setHook("127.0.0.1:8000", func(c call) (*http.Response, error) {
			return reply(http.StatusOK, map[string]string{
				dep(0).String(): metaAnswer,
				dep(1).String(): `{"errors":[{"message":"deployment does not exist"}]}`,
				dep(2).String(): `{"data":{"_meta":{"block":{"number":70},"hasIndexingErrors":true}},"errors":[{"message":"indexing_error"}]}`,
				dep(3).String(): `<html>`,
			}[c.path[len("/subgraphs/id/"):]]), nil
		})
		w.setHook("service", always(http.StatusOK, envelope(metaAnswer)))
		opts := w.options()
		opts.TrustedIndexers, opts.IndexerClient, opts.OwnIndexers = nil, &http.Client{Transport: newWorld()}, []OwnIndexer{node, service}
		opts.Aliases = map[string][]graph.DeploymentID{"swaps": {dep(2), dep(9), dep(0)}}
		opts.MinIndexerVersion, opts.BlockedNetworks = semver.MustParse("9.0.0"), []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
		opts.Blocklist = []graph.BlockRule{{Deployment: dep(0), PublicPOI: &graph.Hash{1}}}
		s := start(t, opts)

		equal(t, "latest block", wantPair(t, s, node.ID(), dep(0), usable).LatestBlock, 77)
		wantPair(t, s, node.ID(), dep(1), noProgress)
		equal(t, "health", wantPair(t, s, node.ID(), dep(2), usable).Health, Failed)
		wantPair(t, s, node.ID(), dep(3), noProgress)
		indexer := wantPair(t, s, service.ID(), dep(0), usable).Indexer
		equal(t, "own indexer", indexer.Own && indexer.Name == "service" && indexer.Token() == "free", true)
		equal(t, "authorization", w.seen("service", "")[0].auth, "Bearer free")
		equal(t, "chain", s.Snapshot().Deployment(dep(0)).Chain, "own:"+dep(0).String())
		sameList(t, "alias", s.Snapshot().Alias("swaps").Versions, dep(2), dep(0))
		equal(t, "unknown alias", s.Snapshot().Alias("other"), nil)

		w.setHook("service", always(http.StatusPaymentRequired, "No Tap receipt"))
		<-s.Refresh(service.ID(), true)
		pass(2 * time.Minute)
		contains(t, wantPair(t, s, service.ID(), dep(0), offline).Indexer.ProbeError, "status 402")
	})
}

func TestOwnIndexersServeThroughANetworkOutageThenJoin(t *testing.T) {
	for wait, outage := range map[time.Duration]hook{0: refuse, networkGrace: hang} {
		t.Run(wait.String(), func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				x, opts := w.addIndexer("a", dep(0)), w.options()
				own := OwnIndexer{Name: "node", URL: mustURL("http://node/"), Deployments: deps(1)}
				opts.OwnIndexers = []OwnIndexer{own}
				w.setHook("node", always(http.StatusOK, metaAnswer))
				w.setHook("trusted-a", outage)
				w.setHook("trusted-b", refuse)
				s := start(t, opts)
				pass(wait)
				wantPair(t, s, own.ID(), dep(0), usable)

				w.setHook("trusted-a", nil)
				pass(defaultInterval)
				wantPair(t, s, own.ID(), dep(0), usable)
				wantPair(t, s, x.id, dep(0), usable)
				equal(t, "chain", s.Snapshot().Deployment(dep(0)).Chain, "mainnet")
				sameList(t, "subgraphs", s.Snapshot().Deployment(dep(0)).Subgraphs, sub(0))
			})
		})
	}
}
