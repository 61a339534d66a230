package devnet

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"graphgateway/graph"
)

// askNode asks the bare graph-node.
func (h *harness) askNode(i *Indexer, d graph.DeploymentID, query string) reply {
	return h.post(queryURL(i.GraphNodeURL(), d), request(query))
}

func (h *harness) wantHead(ahead int, age time.Duration) {
	h.t.Helper()
	if head := h.Head(); int(head.Number)-originBlock != ahead || time.Since(head.Time) != age {
		h.t.Errorf("the head is %d and %s old, want %d and %s", head.Number, time.Since(head.Time), originBlock+ahead, age)
	}
}

func TestMiningAndIdlingKeepTrueTimestamps(t *testing.T) {
	options := one(IndexerSpec{})
	options.BlockTime = 10 * time.Second
	onFakeTime(t, options, func(t *testing.T, h *harness, i *Indexer) {
		time.Sleep(14 * time.Second)
		before := h.Head()
		h.Mine(3)
		h.wantHead(4, 0)
		want(t, "served at once", inspect(t, h.ask(i, Query).GraphQLResponse).Block, h.Head().Number)
		time.Sleep(6 * time.Second)
		h.wantHead(5, 0)
		h.SetIdle(true)
		time.Sleep(time.Hour)
		h.wantHead(5, time.Hour)
		h.Mine(1)
		time.Sleep(time.Minute + time.Second)
		h.wantHead(6, time.Minute+time.Second)
		h.SetIdle(false)
		time.Sleep(21 * time.Second)
		h.wantHead(8, time.Second)
		want(t, "an old block", h.Block(before.Number), before)
		want(t, "a mined block's time", h.Block(before.Number+1).Time.Sub(before.Time), 4*time.Second)
	})
}

func TestBurstsKeepTheMeanPace(t *testing.T) {
	options := one(IndexerSpec{})
	options.Burst = 8
	onFakeTime(t, options, func(t *testing.T, h *harness, _ *Indexer) {
		time.Sleep(7 * time.Second)
		h.wantHead(0, 7*time.Second)
		time.Sleep(time.Second)
		h.wantHead(8, 0)
		want(t, "the burst's first", h.Block(originBlock+1).Time, h.Head().Time)
		want(t, "before the start", time.Since(h.Block(originBlock-8).Time), 16*time.Second)
	})
}

func TestAReorgLeavesLaggardsOnTheOldFork(t *testing.T) {
	onFakeTime(t, Options{Indexers: []IndexerSpec{{}, {Lag: time.Second}, {}}}, func(t *testing.T, h *harness, i *Indexer) {
		time.Sleep(10 * time.Second)
		d, lagging, stuck := h.Deployment(), h.Indexers()[1], h.Indexers()[2]
		kept, lost, tip := h.Block(originBlock+7), h.Block(originBlock+8), h.Head()
		pinned := fmt.Sprintf(`{swaps(first: 1, orderDirection: desc, block: {hash: "%s"}) {amountUSD}}`, lost.Hash)
		before := h.askNode(i, d, pinned).body
		stuck.SetFault(FaultStuckChain)
		h.Reorg(3)
		h.wantHead(8, 0)
		want(t, "the last common block", h.Block(kept.Number), kept)
		want(t, "the hash changed", h.Head().Hash != lost.Hash, true)
		want(t, "latest", i.Latest(d), h.Head())
		after := h.askNode(i, d, pinned)
		wantReply(t, after, http.StatusOK, "amountUSD")
		want(t, "a reorged hash gives the new fork's data", after.body != before, true)
		want(t, "a laggard's data", h.askNode(lagging, d, pinned).body, before)
		time.Sleep(time.Second)
		want(t, "the laggard follows", lagging.Latest(d), h.Block(lost.Number))
		want(t, "the stuck one does not", stuck.Latest(d), tip)
	})
}

func TestOnlyANewVersionHasTheNewField(t *testing.T) {
	onFakeTime(t, Options{Indexers: []IndexerSpec{{}, {}}}, func(t *testing.T, h *harness, i *Indexer) {
		old := h.Deployment()
		next := h.PublishVersionOn(time.Hour, i)
		wantReply(t, h.askNode(i, old, QueryOfNewVersion), http.StatusOK, "has no field `slug`")
		wantReply(t, h.askNode(i, next, QueryOfNewVersion), http.StatusOK, `"slug":"grt"`)
		wantReply(t, h.askNode(h.Indexers()[1], next, Query), http.StatusOK, "does not exist")
		want(t, "behind", time.Since(i.Latest(next).Time), time.Hour)
		i.SetLagOn(next, time.Second)
		want(t, "behind", [...]time.Duration{time.Since(i.Latest(old).Time), time.Since(i.Latest(next).Time)}, [...]time.Duration{0, time.Second})
	})
}

func TestAMislabelledSubgraphIndexesAnotherChain(t *testing.T) {
	options := one(IndexerSpec{})
	options.ChainName = "mainnet"
	onFakeTime(t, options, func(t *testing.T, h *harness, i *Indexer) {
		subgraph, d := h.AddMislabelled()
		time.Sleep(time.Second)
		want(t, "manifest", h.askNetwork(request(`{subgraph(id: "`+subgraph.String()+`") {currentVersion {subgraphDeployment {manifest {network}}}}}`)),
			`{"data":{"subgraph":{"currentVersion":{"subgraphDeployment":{"manifest":{"network":"mainnet"}}}}}}`)
		status := h.post(i.URL()+"status", request(`{indexingStatuses {subgraph chains {network}}}`))
		wantReply(t, status, http.StatusOK, d.String()+`","chains":[{"network":"fastnet"}]`)
		wantReply(t, status, http.StatusOK, h.Deployment().String()+`","chains":[{"network":"mainnet"}]`)
		want(t, "block", inspect(t, h.askNode(i, d, Query).body).Block, originBlock+OtherChainLead+4)
	})
}
