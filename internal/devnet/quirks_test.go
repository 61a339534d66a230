package devnet

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// pair is a plain indexer and a peculiar one, on a deployment with every feature.
type pair struct {
	*harness
	ask             func(i *Indexer, query string) reply
	plain, peculiar *Indexer
}

func onPair(t *testing.T, spec IndexerSpec, test func(*testing.T, pair)) {
	t.Helper()
	onFakeTime(t, Options{Indexers: []IndexerSpec{{}, spec}}, func(t *testing.T, h *harness, plain *Indexer) {
		d := h.AddFeatured(Features{TextIDs: true, Fulltext: true, Aggregations: true, Files: true})
		test(t, pair{h, func(i *Indexer, query string) reply {
			r := h.post(queryURL(i.URL(), d), request(query), "tap-receipt", h.sign(h.receipt(i, d)))
			want(t, query+": attested", h.attested(r, i.Allocation(d), d), true)
			return r
		}, plain, h.Indexers()[1]})
	})
}

func (p pair) agree(query string) bool {
	return p.ask(p.plain, query).GraphQLResponse == p.ask(p.peculiar, query).GraphQLResponse
}

func TestHonestIndexersDifferAtOneBlock(t *testing.T) {
	const newestNote = `{notes(first: 1, orderDirection: desc) {text}}`
	with := func(q Quirks) IndexerSpec { return IndexerSpec{Quirks: q} }
	linguistic, old := with(Quirks{Linguistic: true}), IndexerSpec{GraphNodeVersion: "0.39.1"}
	for _, c := range []struct {
		spec                   IndexerSpec
		query, plain, peculiar string
	}{
		{linguistic, `{tokens(first: 1, orderBy: name, where: {name_starts_with: "U"}) {name}}`, "USD Coin", "Uniswap"},
		{linguistic, `{tokens(first: 1, where: {name_gt: "a"}) {name}}`, "[]", "Graph Token"},
		{linguistic, `{traders(first: 2) {id}}`, `[{"id":"Bob"},{"id":"Dave"}]`, `[{"id":"alice"},{"id":"Bob"}]`},
		{linguistic, `{traders(first: 1, where: {id_gt: "Dave"}) {rank} trader(id: "carol") {rank}}`, `[{"rank":3}],"trader":{"rank":5}`, `[{"rank":3}],"trader":{"rank":5}`},
		{with(Quirks{OtherRanking: true}), `{tokenSearch(text: "wrapped | coin", first: 1) {symbol}}`, "WETH", "WBTC"},
		{with(Quirks{FileDelay: 3}), newestNote, "note 1000000", "note 999997"},
		{with(Quirks{FileDelay: NeverArrives}), newestNote, "note 1000000", "[]"},
		{with(Quirks{Logs: true}), `{_logs {text}}`, "[]", "indexer-1 handled block 1000000"},
		{with(Quirks{ReplicaLag: 2 * time.Second}), `{swaps(first: 1, orderDirection: desc) {blockNumber} _meta {block {number}}}`,
			`"1000000"}],"_meta":{"block":{"number":1000000`, `"999998"}],"_meta":{"block":{"number":1000000`},
		{old, `{_logs {text}}`, "[]", "has no field `_logs`"},
		{old, `{tokens(where: {decimals: 6, or: []}) {id}}`, "Cannot mix", "Filter must by an object"},
		{old, `{__type(name: "Aggregation_current") {kind}}`, "ENUM", "null"},
		{old, `{volumes(interval: hour, current: include, first: 1) {swaps}}`, `"1"`, `"3600"`},
	} {
		onPair(t, c.spec, func(t *testing.T, p pair) {
			for indexer, part := range map[*Indexer]string{p.plain: c.plain, p.peculiar: c.peculiar} {
				if got := p.ask(indexer, c.query).GraphQLResponse; !strings.Contains(got, part) {
					t.Errorf("%s of %s: got %s, want %s", c.query, indexer.Name(), got, part)
				}
			}
			want(t, c.query+": agree on another query", p.agree(`{tokens {symbol name}}`), true)
		})
	}
}

func TestLocationsComeInBothOrders(t *testing.T) {
	onPair(t, IndexerSpec{Quirks: Quirks{ShuffledLocations: true}}, func(t *testing.T, p pair) {
		for _, query := range []string{`{swaps {price}}`, `{swaps`} {
			seen := map[bool]bool{}
			for range 20 {
				seen[strings.Contains(p.ask(p.peculiar, query).GraphQLResponse, `[{"column":`)] = true
			}
			want(t, query+": orders", len(seen), 2)
		}
	})
}

func TestASparseBlockCacheLacksOddBlocks(t *testing.T) {
	onPair(t, IndexerSpec{Quirks: Quirks{SparseBlockCache: true}}, func(t *testing.T, p pair) {
		const meta = `{_meta {block {number timestamp parentHash}}}`
		want(t, "agree at an even block", p.agree(meta), true)
		p.Mine(1)
		wantReply(t, p.ask(p.peculiar, meta), http.StatusOK, `1000001,\"timestamp\":null,\"parentHash\":null`)
		wantReply(t, p.ask(p.peculiar, fmt.Sprintf(`{tokens(block: {hash: "%s"}) {id}}`, p.Head().Hash)), http.StatusOK, "no block with that hash found")
	})
}

func TestThePinnedCurrentBucketChangesLater(t *testing.T) {
	onPair(t, IndexerSpec{}, func(t *testing.T, p pair) {
		const query = `{volumes(interval: hour, current: %s, first: 1, block: {number: 1000009}) {swaps}}`
		count := func(current string) string { return p.ask(p.plain, fmt.Sprintf(query, current)).GraphQLResponse }
		time.Sleep(time.Minute)
		closed := count("exclude")
		want(t, "the open bucket", count("include"), `{"data":{"volumes":[{"swaps":"10"}]}}`)
		time.Sleep(time.Hour)
		want(t, "an hour later", [2]string{count("include"), count("exclude")}, [2]string{closed, closed})
	})
}

func TestABlockLandsBetweenTheReadsOfTheHead(t *testing.T) {
	onPair(t, IndexerSpec{Latency: 100 * time.Millisecond, Quirks: Quirks{EarlyHead: true}}, func(t *testing.T, p pair) {
		time.Sleep(950 * time.Millisecond)
		r := p.ask(p.peculiar, Query)
		want(t, "graph-indexed", r.header.Get("graph-indexed"), indexedHeader(p.Head(), false))
		want(t, "the data's block", inspect(t, r.GraphQLResponse).Block, p.Head().Number-1)
	})
}

func TestWhatOutlivesAReorg(t *testing.T) {
	swapAt := func(block string) string {
		return `{swaps(first: 1, orderDirection: desc, block: {` + block + `}) {amountUSD}}`
	}
	onPair(t, IndexerSpec{Quirks: Quirks{RevertDelay: 10 * time.Second}}, func(t *testing.T, p pair) {
		p.Reorg(2)
		time.Sleep(5 * time.Second)
		byHash := swapAt(fmt.Sprintf(`hash: "%s"`, p.Head().Hash))
		wantReply(t, p.ask(p.peculiar, byHash), http.StatusOK, "amountUSD")
		want(t, "agree on the old fork, by the new one's hash", p.agree(byHash), false)
		time.Sleep(5 * time.Second)
		want(t, "agree once it has reverted", p.agree(byHash), true)
	})
	onPair(t, IndexerSpec{Quirks: Quirks{QueryCache: true}}, func(t *testing.T, p pair) {
		pinned, latest := swapAt("number: 1000000"), swapAt("number_gte: 0")
		want(t, "agree before", p.agree(pinned) && p.agree(latest), true)
		p.Reorg(1)
		want(t, "agree on the latest block", p.agree(latest), true)
		time.Sleep(time.Hour)
		want(t, "agree on the pin", p.agree(pinned), false)
		want(t, "agree on another spelling", p.agree(`query($n: Int = 1000000) {...F} fragment F on Query `+swapAt("number: $n")), false)
		want(t, "agree under an alias", p.agree("{a: "+pinned[1:]), true)
	})
}

func TestStatusTellsADeploymentsFeatures(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		features := func(id any) reply {
			return h.post(i.URL()+"status", request(fmt.Sprintf(`{subgraphFeatures(subgraphId: "%s") {features dataSources}}`, id)))
		}
		wantReply(t, features(h.Deployment()), http.StatusOK, `{"features":["nonFatalErrors"],"dataSources":["ethereum/contract"]}`)
		wantReply(t, features(h.AddFeatured(Features{Fulltext: true, Files: true})), http.StatusOK, `"fullTextSearch"],"dataSources":["ethereum/contract","file/ipfs"]`)
		wantReply(t, features("QmNone"), http.StatusOK, `{"errors":[{"message":"failed to resolve subgraph manifest`)
	})
}
